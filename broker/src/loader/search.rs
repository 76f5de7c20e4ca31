//! From the `plugin` of a table to a file.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use robot_broker_host::is_name;
use robot_broker_text::nearest;

use super::{Build, Loader, absolute};

/// A plugin that cannot be had, and what to do.
#[derive(Clone, Debug)]
pub(crate) struct Missing {
    pub message: String,
    pub help: String,
}

pub(super) fn folders(program: &Path, mut folders: Vec<PathBuf>) -> Vec<PathBuf> {
    folders.extend(std::env::var_os("BROKER_PLUGIN_PATH").iter().flat_map(std::env::split_paths));
    let program = crate::system::place_of(program);
    folders.extend(program.parent().map(Path::to_owned));
    folders.extend(program.ancestors().nth(2).map(|prefix| prefix.join("lib/robot-broker")));
    folders.retain(|folder| !folder.as_os_str().is_empty());
    folders.iter().map(|folder| absolute(folder)).collect()
}

impl Loader {
    /// The file that `plugin` stands for. `None` for a name that no folder has.
    pub(crate) fn locate(&self, plugin: &str, folder: &Path) -> Option<PathBuf> {
        if plugin.ends_with(".so") {
            return Some(absolute(&folder.join(plugin)));
        }
        let files = [format!("lib{}.so", plugin.replace('-', "_")), format!("{plugin}.so")];
        let paths = self.folders.iter().flat_map(|dir| files.iter().map(|file| dir.join(file)));
        paths.filter(|_| is_name(plugin)).find(|path| path.exists())
    }

    /// Opens `plugin`, a name or a path that starts at `folder`.
    pub(crate) fn find(&self, plugin: &str, folder: &Path) -> Result<Build, Missing> {
        if let Some(path) = self.locate(plugin, folder) {
            let help = match path.exists() {
                true => "build or copy the library again",
                false => "build it first; a relative path starts at the table's folder",
            };
            let missing = |message| Missing { message, help: help.to_owned() };
            return self.open(&path).map_err(|error| missing(error.to_string()));
        }
        self.linked(plugin).ok_or_else(|| {
            let names = self.names();
            let advice = match nearest(plugin, names.iter().map(String::as_str)) {
                _ if plugin.contains(['/', '.']) => "a path must end in `.so`.".to_owned(),
                Some(name) => format!("did you mean `{name}`?"),
                None => "give its folder with --plugin-dir, or its path.".to_owned(),
            };
            let folders: Vec<_> = self.folders.iter().map(|f| f.display().to_string()).collect();
            Missing {
                message: format!("unknown plugin `{plugin}`"),
                help: format!(
                    "{advice} Looked for lib{plugin}.so in {}, and among the built-in plugins",
                    folders.join(", ")
                ),
            }
        })
    }

    /// Every name that leads to a library or to a linked-in plugin.
    pub fn names(&self) -> BTreeSet<String> {
        let files = self.folders.iter().filter_map(|folder| folder.read_dir().ok()).flatten();
        let names = files.filter_map(|file| {
            let file = file.ok()?.file_name().into_string().ok()?;
            let stem = file.strip_suffix(".so")?;
            Some(stem.strip_prefix("lib").unwrap_or(stem).to_owned())
        });
        names.chain(self.linked.iter().map(|code| code.name())).filter(|n| is_name(n)).collect()
    }
}
