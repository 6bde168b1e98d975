//! Chooses the XDP object to embed. The tests also run against one that is freshly compiled.

fn main() {
    const VARIABLE: &str = "QUICSTAMP_BPF_OBJECT";

    let object = std::env::var(VARIABLE).unwrap_or_else(|_| "../bpf/quicstamp.o".into());
    println!("cargo::rerun-if-env-changed={VARIABLE}");
    println!("cargo::rustc-env=EMBEDDED_OBJECT={object}");
}
