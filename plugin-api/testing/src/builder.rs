use std::path::{Path, PathBuf};

use prost_reflect::DescriptorPool;
use robot_broker_abi as abi;
use robot_broker_host::{Code, PluginHost, Recipe, State};
use robot_broker_plugin::messages::{Typed, std_msgs};
use robot_broker_plugin::text::Problem;
use robot_broker_plugin::{Plugin, Result};

use crate::TestHost;

/// The surroundings of an instance under test: see [`TestHost::builder`].
#[derive(Clone)]
pub struct Builder {
    pub(crate) code: Code,
    pub(crate) config: String,
    pub(crate) checkpoint: Option<State>,
    pub(crate) live: bool,
    folder: PathBuf,
    types: Vec<Vec<u8>>,
}

#[allow(unsafe_code)]
pub(crate) fn code<P: Plugin>() -> Code {
    // SAFETY: the SDK's tables keep the ABI's contracts.
    unsafe { Code::new(robot_broker_plugin::table::<P>()) }
}

impl Builder {
    pub(crate) fn new<P: Plugin>(config: &str) -> Self {
        Self::with_code(code::<P>(), config)
    }

    /// Prepares an instance from a built library, such as one written in C. The library is
    /// trusted as the test's own code is, and stays loaded.
    #[allow(unsafe_code)]
    pub fn library(path: &Path, config: &str) -> Result<Self> {
        // SAFETY: the test vouches that this is a plugin, whose entry and table keep the ABI's
        // contracts. The library is never unloaded, so the table is static.
        let code = unsafe {
            let library = Box::leak(Box::new(libloading::Library::new(path)?));
            let table = library.get::<abi::Entry>(abi::ENTRY_SYMBOL.as_bytes())?();
            Code::new(table.as_ref().ok_or("the library's entry returned no table")?)
        };
        Ok(Self::with_code(code, config))
    }

    fn with_code(code: Code, config: &str) -> Self {
        Self {
            code,
            config: config.to_owned(),
            checkpoint: None,
            live: false,
            folder: std::env::current_dir().unwrap_or_default(),
            types: vec![std_msgs::Empty::DESCRIPTOR.to_vec()],
        }
    }

    /// Sets the table's folder, which is otherwise the current one.
    pub fn folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), ..self }
    }

    /// Lets the plugin look up the messages of an encoded `FileDescriptorSet`, such as a generated
    /// type's `DESCRIPTOR`, beside the shared ones.
    pub fn types(mut self, descriptor: &[u8]) -> Self {
        self.types.push(descriptor.to_vec());
        self
    }

    /// Starts the instance from this checkpoint.
    pub fn checkpoint(self, version: u32, bytes: &[u8]) -> Self {
        Self { checkpoint: Some(State::new(version, bytes)), live: false, ..self }
    }

    /// Starts the instance from this state, as if an earlier build had just saved it for a swap.
    pub fn saved(self, version: u32, bytes: &[u8]) -> Self {
        Self { live: true, ..self.checkpoint(version, bytes) }
    }

    /// What `broker check` would find. Spans are offsets into the config.
    pub fn problems(&self) -> Vec<Problem> {
        self.create(1).err().unwrap_or_default()
    }

    /// Creates and starts the instance.
    pub fn start(self) -> Result<TestHost> {
        TestHost::launch(self)
    }

    pub(crate) fn create(&self, serial: u32) -> Result<PluginHost, Vec<Problem>> {
        let holds = |set: &[u8], name: &str| {
            DescriptorPool::decode(set).is_ok_and(|pool| pool.get_message_by_name(name).is_some())
        };
        self.code.create(Recipe {
            instance: "test",
            config: &self.config,
            folder: &self.folder,
            find_type: &mut |name| self.types.iter().find(|set| holds(set, name)).cloned(),
            serial,
        })
    }
}
