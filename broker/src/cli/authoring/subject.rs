//! A plugin and a config to try it with, for `inspect` and `validate`.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::error::{During, refused};
use crate::loader::{About, Build};
use crate::types::Catalog;

use crate::{Loader, Result, Table, Text, Wiring, worker};

/// The instance's name in the table that is made for it.
pub(crate) const INSTANCE: &str = "plugin";

#[derive(Args)]
pub(crate) struct Subject {
    /// A plugin's name, or the path of its library
    pub plugin: String,
    /// A config, as RON text or a file of it, in place of the plugin's example
    #[arg(long, value_name = "RON")]
    pub config: Option<String>,
    /// A .proto file that the config needs; may be repeated
    #[arg(long, value_name = "FILE")]
    pub schema: Vec<PathBuf>,
}

/// Finds a plugin and has a child process load it.
pub(crate) fn identify(loader: &Loader, plugin: &str) -> Result<(Build, About)> {
    let build = (loader.find(plugin, Path::new("")))
        .map_err(|missing| refused!("{}; {}", Text(missing.message), Text(missing.help)))?;
    let probed = worker::probe(loader, &build, &Catalog::default(), &[]);
    let (about, _) = probed
        .map_err(|why| refused!("cannot load {}: {}", Text(build.shown_path()), Text(why)))?;
    Ok((build, about))
}

impl Subject {
    /// Checks a table of this one instance, whose relative paths start at `folder`.
    pub fn wiring(
        &self,
        loader: &Loader,
        build: &Build,
        about: &About,
        folder: &Path,
    ) -> Result<Wiring> {
        let config = match self.config.as_deref() {
            Some(file) if Path::new(file).is_file() => robot_broker_text::read(file.as_ref())
                .map_err(|error| refused!("cannot read {}: {error}", Text(file)))?,
            Some(text) => text.to_owned(),
            None if about.example.is_empty() => "()".to_owned(),
            None => about.example.clone(),
        };
        let schemas = self.schema.iter().map(std::path::absolute).collect::<Result<Vec<_>, _>>();
        let schemas = schemas.during("find the schemas")?;
        let plugin =
            build.path.as_ref().map_or(self.plugin.clone(), |path| path.display().to_string());
        // The config has its lines to itself, so that errors show only what the user wrote.
        let text = format!(
            "(schemas: {schemas:?}, plugins: {{{INSTANCE:?}: (plugin: {plugin:?}, config:\n{config}\n)}})"
        );
        Wiring::check(Table::parse(&folder.join("config"), &text)?, loader)
    }
}
