use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// The folder with `broker` and the libraries, which `cargo test` alone does not build.
/// `E2E_PROGRAMS` names one that is built already, such as `target/release`.
pub fn programs() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        if let Some(folder) = std::env::var_os("E2E_PROGRAMS") {
            return repository().join(folder);
        }
        // This test is TARGET/PROFILE/deps/NAME.
        let folder = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
        let mut cargo = Command::new(env!("CARGO"));
        // Asking for examples turns on the features that tests use, so nothing is compiled twice.
        cargo.current_dir(repository()).args([
            "build",
            "--quiet",
            "--workspace",
            "--lib",
            "--bins",
            "--examples",
        ]);
        cargo.args(folder.ends_with("release").then_some("--release"));
        // Build scripts watch some of what cargo sets for a test, and would run again.
        let set_for_tests = ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR", "LD_LIBRARY_PATH"];
        for (name, _) in std::env::vars_os() {
            if set_for_tests.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
                cargo.env_remove(name);
            }
        }
        assert!(cargo.status().unwrap().success(), "the programs under test do not build");
        folder
    });
    &FOLDER
}

/// The library of the plugin `name`.
pub fn library(name: &str) -> PathBuf {
    programs().join(format!("lib{name}.so"))
}
