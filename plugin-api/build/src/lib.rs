//! Compiles a plugin's `.proto` files from its build script, with no protoc.
//!
//! ```no_run
//! // build.rs
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     robot_broker_build::compile(&["proto/my_sensor.proto"])
//! }
//! ```
//!
//! The plugin then gets its types with `robot_broker_plugin::include_messages!()`. A file may
//! import its neighbours, and the shared types as in `import "geometry_msgs.proto";`.

#![forbid(unsafe_code)]

mod resolver;

use std::collections::BTreeSet;
use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use prost::Message;
use prost_build::Module;
use prost_types::FileDescriptorProto;
pub use resolver::{Resolver, SHARED, STANDARD};

const MESSAGES: &str = "::robot_broker_plugin::messages";

/// Generates one Rust module for each package in `files`, whose paths start at the crate's folder.
/// Every top-level message can be the type of a port.
pub fn compile(files: &[&str]) -> Result<(), Box<dyn Error>> {
    let paths = files.iter().map(Path::new);
    let folders: Vec<PathBuf> =
        paths.clone().filter_map(Path::parent).map(Path::to_owned).collect();
    for folder in &folders {
        println!("cargo::rerun-if-changed={}", Path::new(".").join(folder).display());
    }
    let names: Vec<&str> = paths.filter_map(|path| path.file_name()?.to_str()).collect();
    generate(folders, &names, MESSAGES)
}

/// Generates the shared types themselves.
#[doc(hidden)]
pub fn compile_shared() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let names: Vec<&str> = SHARED.iter().chain(&STANDARD).map(|(name, _)| *name).collect();
    generate(Vec::new(), &names, "crate")
}

fn generate(folders: Vec<PathBuf>, names: &[&str], messages: &str) -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(std::env::var_os("OUT_DIR").ok_or("call this from a build script")?);
    let mut compiler = protox::Compiler::with_file_resolver(Resolver::new(folders));
    compiler.include_imports(true).open_files(names)?;
    std::fs::write(out.join("descriptor.bin"), compiler.file_descriptor_set().encode_to_vec())?;

    let mut config = prost_build::Config::new();
    config.prost_path(format!("{messages}::prost")).btree_map(["."]);
    let mut files = compiler.include_source_info(true).file_descriptor_set().file;
    // prost needs the imported files to see which fields are `Copy`, but their code exists already.
    let mut imported = Vec::new();
    let standard = STANDARD.iter().filter(|(name, _)| files.iter().any(|it| it.name() == *name));
    let foreign = SHARED.iter().chain(standard).filter(|(name, _)| !names.contains(name));
    let packages =
        foreign.map(|(name, _)| name.trim_start_matches("standard/").trim_end_matches(".proto"));
    for package in packages.collect::<BTreeSet<_>>() {
        config.extern_path(format!(".{package}"), format!("{messages}::{package}"));
        imported.push(Module::from_protobuf_package_name(package));
    }
    files.retain(|file| file.package() != "google.protobuf");
    if let Some(file) = files.iter().find(|file| file.package().is_empty()) {
        return Err(format!("{}: add a line such as `package my_robot;`", file.name()).into());
    }
    let module = |file: &FileDescriptorProto| Module::from_protobuf_package_name(file.package());
    let modules =
        config.generate(files.iter().map(|file| (module(file), file.clone())).collect())?;
    let mut modules: Vec<(Module, String)> = modules.into_iter().collect();
    modules.retain(|(name, _)| !imported.contains(name));
    modules.sort();

    let mut code = String::new();
    let mut open: Vec<String> = Vec::new();
    for (name, body) in modules {
        let parts: Vec<String> = name.parts().map(str::to_owned).collect();
        let kept = open.iter().zip(&parts).take_while(|(a, b)| a == b).count();
        code += &"}\n".repeat(open.len() - kept);
        for part in &parts[kept..] {
            writeln!(code, "#[allow(missing_docs, clippy::all)]\npub mod {part} {{")?;
        }
        code += &body;
        for file in files.iter().filter(|file| module(file) == name) {
            code += &typed_impls(file, messages);
        }
        open = parts;
    }
    code += &"}\n".repeat(open.len());
    Ok(std::fs::write(out.join("messages.rs"), code)?)
}

fn typed_impls(file: &FileDescriptorProto, messages: &str) -> String {
    let one = |name: &str| {
        format!(
            "impl {messages}::Typed for {} {{\n\
             const NAME: &'static str = \"{}.{name}\";\n\
             const DESCRIPTOR: &'static [u8] = include_bytes!(\"descriptor.bin\");\n}}\n",
            heck::AsUpperCamelCase(name),
            file.package(),
        )
    };
    file.message_type.iter().map(|message| one(message.name())).collect()
}
