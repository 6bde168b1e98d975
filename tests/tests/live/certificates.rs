//! Certificates and keys as people have them, made by the real `openssl`.

use std::fs;
use std::process::Command;

use quicstamp_tests::Rig;

const SERVER: &str = "192.0.2.2:4433";
const P256: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";
const LEAF: &str = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:192.0.2.2";

/// Makes one file of several.
type Join = fn(&[String]) -> Vec<u8>;

struct Files(Rig);

impl Files {
    fn path(&self, name: &str) -> String {
        self.0.path(name).display().to_string()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    fn openssl(&self, line: &str) {
        let mut openssl = Command::new("openssl");
        Rig::run(&self.0.client, openssl.args(line.split_whitespace()).current_dir(self.path("")))
            .unwrap();
    }

    /// Writes `name.crt` and `name.key`.
    fn make(&self, name: &str, options: &str) {
        self.openssl(&format!(
            "req -x509 -nodes -subj /CN={name} -out {name}.crt -keyout {name}.key {options}"
        ));
    }

    fn refusal(&self, cert: &str, key: &str) -> String {
        let (cert, key) = (self.path(cert), self.path(key));
        // No host has this address, so files that pass end it too.
        let args = ["serve", "--listen", "192.0.2.9:1", "--cert", &cert, "--key", &key];
        Rig::run(&self.0.server, &mut self.0.quicstamp(&args)).unwrap_err()
    }

    fn connect(&self, [cert, key, ca]: [&str; 3]) -> Result<String, String> {
        let _serve = self.0.serve(&["--cert", &self.path(cert), "--key", &self.path(key)]);
        let args = ["send", SERVER, "--bytes", "1", "--ca", &self.path(ca)];
        Rig::run(&self.0.client, &mut self.0.quicstamp(&args))
    }
}

#[test]
fn marks_joins_and_line_ends_lose_no_block() {
    let files = Files(Rig::without_daemon());
    files.make("other", P256);
    files.make("root", P256);
    files.make("middle", &format!("{P256} -CA root.crt -CAkey root.key"));
    files.make("leaf", &format!("{P256} {LEAF} -CA middle.crt -CAkey middle.key"));
    let styles: [Join; 5] = [
        |parts| parts.iter().flat_map(|part| ["\u{feff}", part]).collect::<String>().into(),
        |parts| parts.iter().map(|part| part.trim()).collect::<String>().into(),
        |parts| parts.concat().replace('\n', "  \r\n\t").into(),
        |parts| [b"caf\xe9\n", parts.concat().replace('\n', " ").as_bytes()].concat(),
        |parts| {
            format!("\u{feff}{}", parts.concat())
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
    ];
    for style in styles {
        files.write(
            "all",
            style(&["leaf.crt", "middle.crt", "leaf.key"].map(|name| files.read(name))),
        );
        files.write("roots", style(&["other.crt", "root.crt"].map(|name| files.read(name))));
        files.connect(["all", "all", "roots"]).unwrap();
    }
    let error = files.connect(["leaf.crt", "leaf.key", "root.crt"]).unwrap_err();
    assert!(error.contains("sends its whole chain") && !error.contains("--ca"), "{error}");
}

#[test]
fn a_file_that_cannot_be_used_gets_its_cause_and_its_line() {
    let files = Files(Rig::without_daemon());
    files.make("a", P256);
    files.make("b", P256);
    files.make("p521", "-newkey ec -pkeyopt ec_paramgen_curve:P-521");
    files.make("short", "-newkey rsa:1024");
    files.openssl("pkey -in a.key -out locked -aes128 -passout pass:word");
    files.openssl("ec -in a.key -out locked-of-old -aes128 -passout pass:word");
    files.openssl("x509 -in a.crt -outform DER -out der");
    let (a, b) = (files.read("a.crt"), files.read("b.crt"));
    let second = a.lines().count() + 1;
    files.write("cut", format!("{a}{}", &b[..100]));
    files.write("headless", format!("{a}{}", &b[1..]));
    files.write("stray", a.replacen('\n', "\n>", 3));
    files.write("backward", format!("{a}{b}"));
    for (cert, key, cause) in [
        ("a.crt", "a.key", "cannot listen"),
        ("a.crt", "locked", "line 1: the key is encrypted; remove its passphrase"),
        ("a.crt", "locked-of-old", "the key is encrypted"),
        ("p521.crt", "p521.key", "a P-521 key cannot be used; make one of P-256"),
        ("short.crt", "short.key", "an RSA key of this size"),
        ("a.crt", "b.key", "does not go with"),
        ("a.key", "a.crt", "no certificate in PEM, but a private key on line 1"),
        ("der", "a.key", "in DER"),
        ("cut", "a.key", &format!("begins on line {second} has no END")),
        ("headless", "a.key", "whose BEGIN line is missing"),
        ("stray", "a.key", "line 2 has a character"),
        ("backward", "b.key", &format!("is on line {second}; move it")),
    ] {
        let error = files.refusal(cert, key);
        assert!(error.contains(cause), "{cert} {key}: {error}");
    }
}

#[test]
fn the_cure_for_openssls_default_certificate_works() {
    let files = Files(Rig::without_daemon());
    for options in ["", "-addext basicConstraints=CA:FALSE"] {
        files.make("own", &format!("{P256} {options}"));
        let error = files.connect(["own.crt", "own.key", "own.crt"]).unwrap_err();
        assert!(
            error.contains(if options.is_empty() { "CA:TRUE" } else { "no subjectAltName" }),
            "{error}"
        );
        let cure = error.split('`').find(|quoted| quoted.starts_with("-addext")).unwrap();
        files.make("own", &format!("{P256} {options} {cure}"));
        files.connect(["own.crt", "own.key", "own.crt"]).unwrap();
    }
}
