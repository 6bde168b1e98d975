//! Lays out the C library as it is installed.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::host::Run;

const SOURCE: &str = "timestamp-user/c";

/// As the crate's build script has it.
const SONAME: &str = "libquicstamp.so.1";

/// Copies from the directory in which the libraries were `built` to `include` and `lib` in `prefix`.
pub(crate) fn install(built: &Path, prefix: &Path) -> Result<()> {
    let (source, lib) = (Path::new(SOURCE), prefix.join("lib"));
    fs::create_dir_all(lib.join("pkgconfig"))?;
    fs::create_dir_all(prefix.join("include"))?;
    fs::copy(source.join("include/quicstamp.h"), prefix.join("include/quicstamp.h"))?;
    let description = fs::read_to_string(source.join("quicstamp.pc.in"))?;
    let description = description.replace("@VERSION@", env!("CARGO_PKG_VERSION"));
    fs::write(lib.join("pkgconfig/quicstamp.pc"), description)?;

    strip(&built.join("libquicstamp_c.so"), &lib.join(SONAME)).run()?;
    seal(&built.join("libquicstamp_c.a"), &lib.join("libquicstamp.a"))?;
    let _ = fs::remove_file(lib.join("libquicstamp.so"));
    Ok(symlink(SONAME, lib.join("libquicstamp.so"))?)
}

fn strip(from: &Path, to: &Path) -> Command {
    let mut strip = Command::new("objcopy");
    // No C linker needs the bitcode, and an older one chokes on it.
    strip.args(["--strip-unneeded", "--remove-section=.llvmbc", "--remove-section=.llvmcmd"]);
    strip.args([from, to]);
    strip
}

/// Makes an archive of one object, in which only the library's own names are global.
///
/// Rust's archive also offers its runtime and its mathematics. The first clashes with another Rust
/// library's, and the second would take the place of libm's in the whole program.
fn seal(archive: &Path, sealed: &Path) -> Result<()> {
    let [plain, object] = ["plain.a", "quicstamp.o"].map(|name| sealed.with_file_name(name));
    strip(archive, &plain).run()?;
    let header = fs::read_to_string(Path::new(SOURCE).join("include/quicstamp.h"))?;
    let functions =
        header.lines().filter(|line| !line.starts_with([' ', '/', 't', '#'])).filter_map(|line| {
            let (start, _) = line.split_once('(')?;
            start.rsplit([' ', '*']).next()
        });
    let mut link = Command::new("ld");
    link.args(["--relocatable", "--gc-sections", "--force-group-allocation"]);
    link.args(functions.map(|name| format!("--require-defined={name}")));
    link.arg(&plain).arg("-o").arg(&object).run()?;
    strip(&object, &object).args(["--wildcard", "--keep-global-symbol=quicstamp_*"]).run()?;
    let _ = fs::remove_file(sealed);
    Command::new("ar").arg("rcsD").args([sealed, &object]).run()?;
    Ok([plain, object].iter().try_for_each(fs::remove_file)?)
}
