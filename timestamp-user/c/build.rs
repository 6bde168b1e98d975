//! Names the shared library. The number rises only if a program built against it would break.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libquicstamp.so.1");
}
