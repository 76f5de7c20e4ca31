use std::cell::Cell;
use std::path::{Path, PathBuf};

use protox::file::{File, FileResolver, GoogleFileResolver};

macro_rules! shared {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../internal/messages/proto/", $name)))),*]
    };
}

/// The name and text of each shared `.proto` file. Its package is its name without the ending.
pub const SHARED: [(&str, &str); 8] = shared![
    "basic_modules.proto",
    "blackboard.proto",
    "broker.proto",
    "builtin_interfaces.proto",
    "geometry_msgs.proto",
    "nav_msgs.proto",
    "sensor_msgs.proto",
    "std_msgs.proto"
];

/// The files of the standard messages. They are apart from [`SHARED`] because their names are not
/// reserved: a table or a plugin that defines one keeps its own.
pub const STANDARD: [(&str, &str); 7] = shared![
    "standard/diagnostic_msgs.proto",
    "standard/geometry_msgs.proto",
    "standard/nav_msgs.proto",
    "standard/sensor_msgs.proto",
    "standard/std_msgs.proto",
    "standard/tf2_msgs.proto",
    "standard/trajectory_msgs.proto"
];

/// The compiler recurses into brackets and into imports, so both have limits.
const MAX_DEPTH: usize = 32;
const MAX_FILES: usize = 200;

/// Finds `.proto` files among the shared ones, in some folders, then among the standard ones and
/// Google's, and reads them however an editor saved them.
pub struct Resolver {
    folders: Vec<PathBuf>,
    opened: Cell<usize>,
}

impl Resolver {
    /// One for a single compilation, which looks in `folders` in their order.
    pub fn new(folders: Vec<PathBuf>) -> Self {
        Self { folders, opened: Cell::new(0) }
    }

    /// The path and text of the file `name`, if one of the folders has it.
    pub fn read(
        &self,
        name: &str,
    ) -> Option<(PathBuf, Result<String, robot_broker_text::ReadError>)> {
        let path =
            self.folders.iter().map(|folder| folder.join(name)).find(|path| path.exists())?;
        let text = robot_broker_text::read(&path);
        Some((path, text.map(|text| robot_broker_text::plain_spaces(&text))))
    }
}

impl FileResolver for Resolver {
    fn resolve_path(&self, path: &Path) -> Option<String> {
        path.to_str().map(str::to_owned)
    }

    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        if let Some((_, text)) = SHARED.iter().find(|(shared, _)| *shared == name) {
            return File::from_source(name, text);
        }
        let Some((_, text)) = self.read(name) else {
            return match STANDARD.iter().find(|(standard, _)| *standard == name) {
                Some((_, text)) => File::from_source(name, text),
                None => GoogleFileResolver::new().open_file(name),
            };
        };
        let refuse = |why: String| protox::Error::new(format!("cannot read {name}: {why}"));
        let text = text.map_err(|error| refuse(error.to_string()))?;
        if self.opened.replace(self.opened.get() + 1) == MAX_FILES {
            return Err(refuse(format!("a schema may import up to {MAX_FILES} files")));
        } else if robot_broker_text::depth(&text) > MAX_DEPTH {
            return Err(refuse(format!("its brackets nest deeper than the limit of {MAX_DEPTH}")));
        }
        File::from_source(name, &text)
    }
}
