use std::path::{Path, PathBuf};

use protox::file::{File, FileResolver, GoogleFileResolver};

macro_rules! shared {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../messages/proto/", $name)))),*]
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

/// Finds `.proto` files among the shared ones, in some folders, then among Google's, and reads
/// them however an editor saved them.
pub struct Resolver {
    /// Where to look, in order.
    pub folders: Vec<PathBuf>,
}

impl Resolver {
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
        match self.read(name) {
            Some((_, text)) => File::from_source(name, &text.map_err(protox::Error::new)?),
            None => GoogleFileResolver::new().open_file(name),
        }
    }
}
