use robot_broker_host::Code;
use serde::{Deserialize, Serialize};

use super::loaded::Helper;

/// What a plugin says of itself. Any part but the name may be empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct About {
    /// Such as `udp_module`.
    pub name: String,
    /// Its own version.
    pub version: String,
    /// What it does.
    pub description: String,
    /// What built it.
    pub compiler: String,
    /// A config that uses only loopback.
    pub example: String,
    /// The JSON Schema of its config.
    pub schema: String,
    /// The libraries that it brings in, in a process of its own.
    pub(crate) helpers: Vec<Helper>,
}

impl About {
    pub(crate) fn of(code: Code, helpers: Vec<Helper>) -> Self {
        let [description, compiler, example, schema] =
            ["description", "compiler", "example", "schema"].map(|key| code.about(key));
        Self {
            name: code.name(),
            version: code.version(),
            description,
            compiler,
            example,
            schema,
            helpers,
        }
    }
}
