//! Compiles the table's `schemas`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use miette::Diagnostic;
use prost::Message;
use robot_broker_build::{Resolver, SHARED};
use robot_broker_text::Problem;

use super::Catalog;
use crate::table::{Located, Problems, SourceFile, Table};

/// The user's own types.
#[derive(Clone, Debug, Default)]
pub(crate) struct Schemas {
    pub catalog: Catalog,
    /// The files that were named or imported.
    pub files: Vec<PathBuf>,
}

impl Schemas {
    /// An import is looked for beside the file, beside the other schemas, then beside the table.
    pub fn compile(table: &Table, problems: &mut Problems) -> Self {
        let paths: Vec<PathBuf> =
            table.schemas.iter().map(|schema| table.folder().join(&schema.text)).collect();
        let mut schemas = Self { files: paths.clone(), ..Self::default() };
        for (schema, path) in table.schemas.iter().zip(&paths) {
            let beside = [path].into_iter().chain(&paths).filter_map(|path| path.parent());
            let folders: Vec<PathBuf> =
                beside.chain([table.folder()]).map(Path::to_owned).collect();
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            let refusal = match robot_broker_text::read(path) {
                Err(error) => Some((
                    format!("cannot read {}: {error}", path.display()),
                    "a relative path starts at the table's folder",
                )),
                Ok(_) if SHARED.iter().any(|(shared, _)| *shared == name) => Some((
                    format!("`{name}` is the name of a shared schema"),
                    "rename the file, or leave it out to use the shared one",
                )),
                Ok(_) => None,
            };
            if let Some((message, help)) = refusal {
                problems.add(&table.source, [Problem::new(schema.span.clone(), message, help)]);
                continue;
            }
            let resolver = Resolver::new(folders.clone());
            let mut compiler = protox::Compiler::with_file_resolver(Resolver::new(folders));
            match compiler.include_imports(true).open_file(name) {
                Ok(compiler) => {
                    schemas.catalog.add(&compiler.file_descriptor_set().encode_to_vec());
                    let read = compiler.files().filter_map(|file| resolver.read(file.name()));
                    schemas.files.extend(read.map(|(path, _)| path));
                }
                Err(error) => report(&error, &resolver, table, schema, problems),
            }
        }
        schemas
    }
}

fn report(
    error: &protox::Error,
    resolver: &Resolver,
    table: &Table,
    schema: &Located,
    problems: &mut Problems,
) {
    let help = error.help().map_or("correct the .proto file".to_owned(), |help| help.to_string());
    let label = error.labels().and_then(|labels| labels.last());
    match (error.file().and_then(|name| resolver.read(name)), label) {
        (Some((path, Ok(text))), Some(label)) => {
            let file = Arc::new(SourceFile { name: path.display().to_string(), text });
            let span = label.offset()..label.offset() + label.len();
            problems.add(&file, [Problem::new(span, error.to_string(), help)]);
        }
        _ => {
            let problem = Problem::new(schema.span.clone(), format!("{error:?}"), help);
            problems.add(&table.source, [problem]);
        }
    }
}
