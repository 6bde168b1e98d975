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

    let copy = |from: &str, to: &str| {
        let mut strip = Command::new("objcopy");
        // No C linker needs the bitcode, and an older one chokes on it.
        strip.args(["--strip-unneeded", "--remove-section=.llvmbc", "--remove-section=.llvmcmd"]);
        strip.args([built.join(from), lib.join(to)]).run()
    };
    copy("libquicstamp_c.so", SONAME)?;
    copy("libquicstamp_c.a", "libquicstamp.a")?;
    let _ = fs::remove_file(lib.join("libquicstamp.so"));
    Ok(symlink(SONAME, lib.join("libquicstamp.so"))?)
}
