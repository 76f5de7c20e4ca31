//! `broker new` and `broker init`: they write files that are packed into the program.

use std::fs;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};

use crate::cli::output::say;
use crate::error::{During, refused};
use crate::{Result, Text};

/// Paths from the root of the checkout, and their contents.
static PACKED: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/packed.rs"));

/// What the examples call their plugin.
const STARTER: &str = "starter";
const DEVICE_STARTER: &str = "device_starter";
/// Words that cannot be a module, a struct tag or a protobuf package in the examples.
const RESERVED: &str = "abstract as async auto await become box break case char const continue \
    core crate default do double dyn else enum extern false final float fn for gen goto google if \
    impl in inline int let long loop macro match mod move mut override priv prost pub ref register \
    restrict return schemars self serde short signed sizeof static std struct super switch test \
    tests trait true try type typedef typeof union unsafe unsigned unsized use virtual void \
    volatile where while yield";

const MANIFEST_END: &str = r#"
[workspace]
exclude = ["sdk"]

# Each build that is swapped in stays in the broker's memory, so it is made small. For heavy
# computing, set opt-level to 3.
[profile.release]
opt-level = "s"
lto = true
codegen-units = 1
# For backtraces, debuggers and profilers.
debug = "line-tables-only"
"#;

type Files = Vec<(String, String)>;

#[derive(Args)]
pub(crate) struct New {
    /// The folder to write, after which the plugin is named
    dir: PathBuf,
    /// The plugin's language
    #[arg(long, value_enum, default_value_t = Language::Rust)]
    lang: Language,
    /// Write a driver in Rust that sits behind a `device`
    #[arg(long, conflicts_with = "lang")]
    device: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Language {
    Rust,
    C,
    Python,
}

impl New {
    pub fn run(self) -> Result {
        let name = plugin_name(&self.dir)?;
        let (example, build) = match self.lang {
            Language::Rust if self.device => ("examples/device/", "cargo build --release && "),
            Language::Rust => ("examples/rust/", "cargo build --release && "),
            Language::C => ("examples/c/", "make && "),
            Language::Python => ("examples/python/", ""),
        };
        let starter = if self.device { DEVICE_STARTER } else { STARTER };
        let mut files: Files = under(example)
            .map(|(path, text)| match path.starts_with("robot_broker") {
                true => (path.to_owned(), text.to_owned()),
                false => (path.replace(starter, &name), text.replace(starter, &name)),
            })
            .collect();
        if let Language::Rust = self.lang {
            add_sdk(&mut files);
        }
        write(&self.dir, &files)?;
        let dir = Text(self.dir.display());
        say(format_args!(
            "wrote the plugin `{name}` into {dir}; its README.md says more. There, run:"
        ))?;
        say(format_args!("    {build}broker --routes robot.ron --watch"))
    }
}

fn plugin_name(dir: &Path) -> Result<String> {
    let dir = dir.canonicalize().or_else(|_| std::path::absolute(dir)).during("find the folder")?;
    let name = dir.file_name().unwrap_or_default().to_string_lossy().replace(['-', ' ', '.'], "_");
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if !plain || !name.starts_with(|c: char| c.is_ascii_alphabetic()) || name.len() > 64 {
        let rule = "begin with a letter, and use up to 64 ASCII letters, digits, `_` and `-`";
        return Err(refused!("`{}` cannot name a plugin: {rule}", Text(name)));
    }
    let shared = robot_broker_build::SHARED.iter().map(|(file, _)| file.trim_end_matches(".proto"));
    if RESERVED.split_whitespace().chain(shared).any(|taken| taken.eq_ignore_ascii_case(&name))
        || name.starts_with("robot_broker")
    {
        return Err(refused!(
            "the name `{name}` is taken by the language or the SDK; try `my_{name}`"
        ));
    }
    Ok(name)
}

/// Our crates are not published, so the plugin gets a copy, as a workspace of its own. The
/// plugin's manifest takes its versions from ours.
fn add_sdk(files: &mut Files) {
    let ours = under("Cargo.toml").map(|(_, text)| text).collect::<String>();
    let sections = ours.split("\n[").filter(|section| section.starts_with("workspace."));
    let shared: String = sections.map(|section| format!("\n[{section}")).collect();
    let version_of = |name: &str| {
        let line = shared.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(" = "));
        line.unwrap_or_default().replace("path = \"", "path = \"sdk/")
    };
    for (_, manifest) in files.iter_mut().filter(|(path, _)| path == "Cargo.toml") {
        let inherited = manifest.replace("[lints]\nworkspace = true\n\n", "");
        let lines =
            inherited.lines().filter(|line| !line.starts_with("license")).map(|line| {
                match (
                    line.split_once(".workspace = true"),
                    line.split_once(" = { workspace = true"),
                ) {
                    (Some((name, _)), _) => format!("{name} = {}\n", version_of(name)),
                    (_, Some((name, rest))) => {
                        format!("{name} = {}{rest}\n", version_of(name).trim_end_matches(" }"))
                    }
                    _ => format!("{line}\n"),
                }
            });
        *manifest = lines.collect::<String>() + MANIFEST_END;
    }
    files.push(("sdk/Cargo.toml".into(), format!("[workspace]\nresolver = \"3\"\n{shared}")));
    files.push((".gitignore".into(), "/target\n".into()));
    for (from, to) in [
        ("plugin-api/", "sdk/plugin-api/"),
        ("LICENSE-MIT", "sdk/LICENSE"),
        ("Cargo.lock", "Cargo.lock"),
    ] {
        files.extend(under(from).map(|(path, text)| (format!("{to}{path}"), text.to_owned())));
    }
}

/// Writes the demo's table, and the files that it names, into the current folder.
pub(crate) fn init() -> Result {
    const TABLE: &str = "robot.ron";
    let table: String =
        under("config/").filter(|(path, _)| *path == TABLE).map(|(_, text)| text).collect();
    let named = |path: &str| {
        Path::new(path).ancestors().any(|part| {
            !part.as_os_str().is_empty() && table.contains(&format!("\"{}\"", part.display()))
        })
    };
    let files = under("config/").filter(|(path, _)| *path == TABLE || named(path));
    let files: Files = files.map(|(path, text)| (path.to_owned(), text.to_owned())).collect();
    write(Path::new(""), &files)?;
    let names: Vec<&str> = files.iter().map(|(path, _)| path.as_str()).collect();
    say(format_args!(
        "wrote {}. Run the simulated robot with:\n    broker --routes {TABLE}",
        names.join(", ")
    ))
}

fn under(prefix: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    PACKED.iter().filter_map(move |(path, text)| Some((path.strip_prefix(prefix)?, *text)))
}

/// Writes nothing if any file is there already with other content.
fn write(folder: &Path, files: &Files) -> Result {
    for (name, text) in files {
        let path = folder.join(name);
        if path.symlink_metadata().is_ok() && fs::read_to_string(&path).ok().as_ref() != Some(text)
        {
            return Err(refused!(
                "{} exists already, so nothing was written; use another folder",
                Text(path.display())
            ));
        }
    }
    files.iter().try_for_each(|(name, text)| {
        let path = folder.join(name);
        let written = fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| fs::write(&path, text));
        written.during(format_args!("write {}", Text(path.display())))
    })
}
