//! Builds the Debian package.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::c_library;
use crate::host::{Run, install, step};

const DOCS: &str = "usr/share/doc/quicstamp";

/// Files of the repository, with their places in the package.
const COPIED: [(&str, &str); 17] = [
    ("packaging/debian/conffiles", "DEBIAN/conffiles"),
    ("packaging/debian/postinst", "DEBIAN/postinst"),
    ("packaging/debian/postrm", "DEBIAN/postrm"),
    ("packaging/debian/prerm", "DEBIAN/prerm"),
    ("packaging/debian/triggers", "DEBIAN/triggers"),
    ("timestamp-user/c/examples/arrivals.c", "usr/share/doc/quicstamp/examples/arrivals.c"),
    ("timestamp-user/c/examples/receive.c", "usr/share/doc/quicstamp/examples/receive.c"),
    ("packaging/quicstamp.toml", "etc/quicstamp/quicstamp.toml"),
    ("packaging/quicstamp.service", "lib/systemd/system/quicstamp.service"),
    ("packaging/quicstamp-detach.service", "lib/systemd/system/quicstamp-detach.service"),
    ("packaging/udev.rules", "lib/udev/rules.d/70-quicstamp.rules"),
    ("packaging/sysusers.conf", "usr/lib/sysusers.d/quicstamp.conf"),
    ("LICENSE-MIT", "usr/share/doc/quicstamp/copyright"),
    ("LICENSE-MIT", "usr/share/doc/quicstamp/LICENSE-MIT"),
    ("LICENSE-APACHE", "usr/share/doc/quicstamp/LICENSE-APACHE"),
    ("CONTRIBUTING.md", "usr/share/doc/quicstamp/CONTRIBUTING.md"),
    ("README.md", "usr/share/doc/quicstamp/README.md"),
];

/// What the binary prints, with its places in the package.
const GENERATED: [(&[&str], &str); 4] = [
    (&["man"], "usr/share/man/man1/quicstamp.1"),
    (&["completions", "bash"], "usr/share/bash-completion/completions/quicstamp"),
    (&["completions", "fish"], "usr/share/fish/vendor_completions.d/quicstamp.fish"),
    (&["completions", "zsh"], "usr/share/zsh/vendor-completions/_quicstamp"),
];

/// Packages `binary` with the C library beside it, and returns the path of the package, which is there too.
pub(crate) fn build(binary: &Path) -> Result<PathBuf> {
    install(&["dpkg-dev"])?;
    step("building the Debian package");
    let work = binary.with_file_name("package");
    let _ = fs::remove_dir_all(&work);
    let root = work.join("root");
    let put = |path: &str, contents: &[u8]| -> Result<()> {
        let is_program = contents.starts_with(b"#!/") || contents.starts_with(b"\x7fELF");
        let file = root.join(path);
        fs::create_dir_all(file.parent().unwrap_or(&root))?;
        fs::write(&file, contents)?;
        fs::set_permissions(&file, Permissions::from_mode(if is_program { 0o755 } else { 0o644 }))?;
        let directories =
            file.ancestors().skip(1).take_while(|directory| directory.starts_with(&root));
        Ok(directories.into_iter().try_for_each(|directory| {
            fs::set_permissions(directory, Permissions::from_mode(0o755))
        })?)
    };

    put("usr/bin/quicstamp", &fs::read(binary)?)?;
    Command::new("strip").arg(root.join("usr/bin/quicstamp")).run()?;
    c_library::install(&binary.with_file_name(""), &root.join("usr"))?;
    let installed = ["usr/include", "usr/lib"].map(|directory| root.join(directory));
    Command::new("chmod").args(["--recursive", "u=rwX,go=rX"]).args(installed).run()?;
    for (source, path) in COPIED {
        put(path, &fs::read(source)?)?;
    }
    for page in fs::read_dir("docs")? {
        let page = page?;
        put(&format!("{DOCS}/docs/{}", page.file_name().display()), &fs::read(page.path())?)?;
    }
    for (args, path) in GENERATED {
        let text = Command::new(binary)
            .args(args)
            .read()
            .with_context(|| format!("cannot generate {path}"))?;
        put(path, (text + "\n").as_bytes())?;
    }
    Command::new("gzip").arg("-9n").arg(root.join(GENERATED[0].1)).run()?;

    let version = env!("CARGO_PKG_VERSION");
    let architecture = Command::new("dpkg")
        .arg("--print-architecture")
        .read()
        .context("dpkg has no architecture")?;
    let control = fs::read_to_string("packaging/debian/control")?
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@LIBRARIES@", &libraries(binary, &work)?);
    put("DEBIAN/control", control.as_bytes())?;

    let package = binary.with_file_name(format!("quicstamp_{version}_{architecture}.deb"));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "-Zgzip", "--build"])
        .args([&root, &package])
        .run()?;
    Ok(package)
}

/// The packages of the shared libraries that `binary` needs.
fn libraries(binary: &Path, work: &Path) -> Result<String> {
    // The tool insists on a source tree, and is content with an empty one.
    fs::create_dir_all(work.join("debian"))?;
    fs::write(work.join("debian/control"), "")?;
    let line = Command::new("dpkg-shlibdeps").arg("-O").arg(binary).current_dir(work).read();
    Ok(line
        .as_deref()
        .and_then(|line| line.strip_prefix("shlibs:Depends="))
        .context("dpkg-shlibdeps failed")?
        .to_owned())
}
