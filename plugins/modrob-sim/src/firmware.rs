//! What one module does with a request. No I/O.

use plugin_modrob::wire::MAX_PACKET;

use crate::config::Module;

#[derive(Debug, PartialEq)]
pub(crate) enum Reaction {
    Reply(Vec<u8>),
    Wrote(u8),
    Ignore,
    /// The real firmware would crash or stall.
    Hazard(&'static str),
}

impl Module {
    pub(crate) fn react(
        &mut self,
        request: &[u8],
        broadcast: bool,
        present: impl Fn(u8) -> bool,
    ) -> Reaction {
        match *request {
            _ if request.len() > MAX_PACKET => Reaction::Hazard("it overflows the packet buffer"),
            [0, 0] if broadcast => Reaction::Reply(self.structure(present)),
            [0, 0] => Reaction::Hazard("a structure request to one module can stall it for 5 s"),
            [0, 1] if !self.devices.is_empty() => Reaction::Reply(self.device_list()),
            [id @ 1..0x80, ..] => match self.devices.get(usize::from(id) - 1) {
                Some(device) if device.data.is_empty() => {
                    Reaction::Hazard("it reads a device whose data size is 0")
                }
                Some(device) => Reaction::Reply(device.data.clone()),
                None => Reaction::Ignore,
            },
            [code @ 0x80..=0xff, ref command @ ..] => self.write(code & 0x7f, command),
            _ => Reaction::Ignore,
        }
    }

    fn write(&mut self, id: u8, command: &[u8]) -> Reaction {
        let Some(device) = self.devices.get_mut(usize::from(id).wrapping_sub(1)) else {
            return Reaction::Hazard("it writes to a device that does not exist");
        };
        if command.len() != usize::from(device.command_size) {
            return Reaction::Ignore;
        }
        if command.is_empty() {
            return Reaction::Hazard("it is an empty write to a device whose command size is 0");
        }
        if command.len() == device.data.len() {
            device.data.copy_from_slice(command);
        }
        Reaction::Wrote(id)
    }

    pub(crate) fn structure(&self, present: impl Fn(u8) -> bool) -> Vec<u8> {
        let point = |(x, y): (i16, i16)| [x.to_be_bytes(), y.to_be_bytes()].concat();
        let mut bytes = vec![self.ports.len() as u8];
        bytes.extend(self.ports.iter().map(|port| if present(port.to) { port.to } else { 0 }));
        bytes.push((self.ports.len() * 6) as u8);
        for port in &self.ports {
            bytes.extend(point(port.at));
            bytes.extend([port.inward.0, port.inward.1].map(i8::cast_unsigned));
        }
        bytes.push((self.outline.len() * 4) as u8);
        bytes.extend(self.outline.iter().copied().flat_map(point));
        bytes
    }

    pub(crate) fn device_list(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for device in &self.devices {
            let length = (device.attributes.len() + 2) as u8;
            bytes.extend([length, device.command_size, device.data.len() as u8]);
            bytes.extend(&device.attributes);
        }
        bytes
    }
}
