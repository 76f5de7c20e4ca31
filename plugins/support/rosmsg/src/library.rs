//! From the names in a table to definitions on both sides.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use robot_broker_plugin::messages::{Typed, std_msgs};
use robot_broker_plugin::reflect::prost_reflect::prost_types::FileDescriptorSet;
use robot_broker_plugin::reflect::prost_reflect::{DescriptorPool, MessageDescriptor};
use robot_broker_plugin::reflect::{describe, descriptor_of, is_standard};
use robot_broker_plugin::{MessageType, text};

use crate::derive::{derive, ros_name};
use crate::generate::generate;
use crate::parse::{Origin, from_ros2, is_name, parse};
use crate::spec::md5_of;
use crate::{Codec, Error, MAX_DEPTH, Spec};

/// The services that need no file.
const STANDARD_SERVICES: [(&str, &str); 3] = [
    ("std_srvs/Empty", "---"),
    ("std_srvs/Trigger", "---\nbool success\nstring message"),
    ("std_srvs/SetBool", "bool data\n---\nbool success\nstring message"),
];

/// Looks a protobuf type up by name, as [`Setup::find_type`](robot_broker_plugin::Setup::find_type) does.
type FindType<'a> = dyn FnMut(&str) -> Option<MessageType> + 'a;

/// One message as ROS and the broker each know it.
#[derive(Clone, Debug)]
pub struct Bridge {
    /// ROS's side.
    pub spec: Arc<Spec>,
    /// The type for a port.
    pub message_type: MessageType,
    /// The way between them.
    pub codec: Codec,
}

/// A ROS 1 service type.
#[derive(Clone, Debug)]
pub struct Service {
    /// As in `std_srvs/Trigger`.
    pub name: String,
    /// The checksum of both halves.
    pub md5: String,
    /// What the caller sends.
    pub request: Bridge,
    /// What it gets back.
    pub response: Bridge,
}

/// Finds ROS definitions in the user's folders, or else derives them from protobuf types; and finds
/// protobuf types in the table, or else generates them from ROS definitions.
pub struct Library {
    folders: Vec<PathBuf>,
    specs: BTreeMap<String, Arc<Spec>>,
    pool: DescriptorPool,
    ros2: bool,
}

impl Library {
    /// Each of `folders` is a ROS package, with `msg/` and `srv/` inside, or holds such packages.
    pub fn new(folders: Vec<PathBuf>) -> Self {
        // Without the standard messages, so that a `.msg` file of such a name gets its own type.
        let shared = DescriptorPool::decode(std_msgs::Header::DESCRIPTOR).unwrap_or_default();
        let files = shared.files().filter(|file| !file.messages().any(|it| is_standard(&it)));
        let files = files.map(|file| file.file_descriptor_proto().clone());
        let set = FileDescriptorSet { file: files.collect() };
        let pool = DescriptorPool::from_file_descriptor_set(set).unwrap_or_default();
        Self { folders, specs: BTreeMap::new(), pool, ros2: false }
    }

    /// The same for ROS 2, whose files may have default values and bounds. Both are ignored.
    pub fn ros2(folders: Vec<PathBuf>) -> Self {
        Self { ros2: true, ..Self::new(folders) }
    }

    /// `message` is a name in either style, `pkg.Type` or `pkg/Type`. `ros_type` names ROS's side if
    /// that is called something else.
    pub fn message(
        &mut self,
        message: &str,
        ros_type: Option<&str>,
        find: &mut FindType,
    ) -> Result<Bridge, Error> {
        let own = match protobuf(&message.replace('/', "."), find)? {
            Some(own) if is_standard(&own) && self.gives_way(&own, ros_type)? => None,
            own => own,
        };
        let spec = match (ros_type, &own) {
            (Some(name), _) => self.spec(name, find, 0)?,
            (None, Some(own)) if self.read(&ros_name(own), "msg")?.is_none() => {
                derive(own, 0)?.into()
            }
            (None, Some(own)) => self.spec(&ros_name(own), find, 0)?,
            (None, None) => self.spec(&message.replace('.', "/"), find, 0)?,
        };
        if own.is_none() && spec.name.replace('/', ".") != message.replace('/', ".") {
            return Err(unknown_protobuf(message));
        }
        self.bridge(spec, own)
    }

    /// The halves are the protobuf types `request` and `response`, or else `pkg.TypeRequest` and
    /// `pkg.TypeResponse`.
    pub fn service(
        &mut self,
        name: &str,
        [request, response]: [Option<&str>; 2],
        find: &mut FindType,
    ) -> Result<Service, Error> {
        let name = name.replace('.', "/");
        let standard = STANDARD_SERVICES.iter().find(|(known, _)| *known == name);
        let standard = standard.map(|(name, text)| (name.to_string(), text.to_string()));
        let (file, text) =
            self.read(&name, "srv")?.or(standard).ok_or_else(|| missing(&name, "srv"))?;
        let lines: Vec<&str> = text.lines().collect();
        let divider = lines.iter().position(|line| line.trim_start().starts_with("---"));
        let divider = divider
            .ok_or_else(|| Error(format!("{file}: no `---` divides request from response")))?;
        let mut half = |suffix: &str, lines: &[&str], first_line, own: Option<&str>| {
            let (name, origin) = (format!("{name}{suffix}"), Origin { file: &file, first_line });
            let spec =
                parse(&name, &lines.join("\n"), origin, &mut |used| self.spec(used, find, 1))?;
            let found = protobuf(&own.unwrap_or(&name).replace('/', "."), find)?;
            match (own, found) {
                (Some(own), None) => Err(unknown_protobuf(own)),
                (_, found) => self.bridge(spec.into(), found),
            }
        };
        let request = half("Request", &lines[..divider], 1, request)?;
        let response = half("Response", &lines[divider + 1..], divider + 2, response)?;
        let md5 = md5_of(&(request.spec.md5_text() + &response.spec.md5_text()));
        Ok(Service { name, md5, request, response })
    }

    /// Whether the user's folders define this standard message, and ROS's side is no other.
    fn gives_way(&self, own: &MessageDescriptor, ros_type: Option<&str>) -> Result<bool, Error> {
        let name = ros_name(own);
        Ok(ros_type.is_none_or(|other| other == name) && self.read(&name, "msg")?.is_some())
    }

    fn bridge(&mut self, spec: Arc<Spec>, own: Option<MessageDescriptor>) -> Result<Bridge, Error> {
        let own = own.map_or_else(|| generate(&spec, &mut self.pool), Ok)?;
        let message_type = MessageType {
            name: own.full_name().to_owned().into(),
            // In the shared set, a standard message hides no other instance's type of its name.
            descriptor: match is_standard(&own) {
                true => std_msgs::Header::DESCRIPTOR.into(),
                false => descriptor_of(&own).into(),
            },
        };
        Ok(Bridge { codec: Codec::new(&spec, &own)?, spec, message_type })
    }

    fn spec(&mut self, name: &str, find: &mut FindType, depth: usize) -> Result<Arc<Spec>, Error> {
        if let Some(known) = self.specs.get(name) {
            return Ok(known.clone());
        }
        if depth > MAX_DEPTH {
            return Err(Error(format!(
                "`{name}` contains itself, or lies deeper than the limit of {MAX_DEPTH}"
            )));
        }
        let spec = match self.read(name, "msg")? {
            Some((file, text)) => {
                let origin = Origin { file: &file, first_line: 1 };
                parse(name, &text, origin, &mut |used| self.spec(used, find, depth + 1))?
            }
            None => derive(
                &protobuf(&name.replace('/', "."), find)?.ok_or_else(|| missing(name, "msg"))?,
                0,
            )?,
        };
        Ok(self.specs.entry(name.into()).or_insert(spec.into()).clone())
    }

    /// The path and text of the first file for `name`.
    fn read(&self, name: &str, kind: &str) -> Result<Option<(String, String)>, Error> {
        let parts = name.split_once('/').filter(|(package, own)| is_name(package) && is_name(own));
        let (package, own) =
            parts.ok_or_else(|| Error(format!("`{name}` is not of the form `package/Type`")))?;
        let packages = self.folders.iter().map(|folder| match folder.ends_with(package) {
            true if folder.join(kind).is_dir() => folder.clone(),
            _ => folder.join(package),
        });
        let Some(path) = packages
            .map(|folder| folder.join(format!("{kind}/{own}.{kind}")))
            .find(|path| path.exists())
        else {
            return Ok(None);
        };
        let file = path.display().to_string();
        let text =
            text::read(&path).map_err(|error| Error(format!("cannot read {file}: {error}")))?;
        Ok(Some((file, if self.ros2 { from_ros2(&text) } else { text })))
    }
}

fn protobuf(name: &str, find: &mut FindType) -> Result<Option<MessageDescriptor>, Error> {
    let found = find(name).map(|found| describe(name, &found.descriptor));
    found.transpose().map_err(|error| Error(error.to_string()))
}

fn unknown_protobuf(name: &str) -> Error {
    Error(format!(
        "there is no message type `{name}`; add its .proto file to the table's `schemas`"
    ))
}

fn missing(name: &str, kind: &str) -> Error {
    let file = name.replacen('/', &format!("/{kind}/"), 1);
    Error(format!(
        "there is no type `{name}`; add the folder that holds {file}.{kind} to `definitions`"
    ))
}
