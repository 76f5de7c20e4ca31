use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An IPv4 /24, such as `192.168.4.0/24`. A module's ID is the last octet of its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct Subnet([u8; 3]);

impl Subnet {
    /// The last octet of the broadcast address.
    pub const BROADCAST: u8 = 255;

    /// The address that ends in `id`.
    pub fn address(self, id: u8) -> Ipv4Addr {
        let [a, b, c] = self.0;
        Ipv4Addr::new(a, b, c, id)
    }

    /// The ID of the module at `address`, if a module can be there.
    pub fn module_at(self, address: IpAddr) -> Option<u8> {
        let IpAddr::V4(address) = address else { return None };
        let [network @ .., id] = address.octets();
        (network == self.0 && Self::is_module(id)).then_some(id)
    }

    /// Whether a module can have this ID.
    pub fn is_module(id: u8) -> bool {
        (1..Self::BROADCAST).contains(&id)
    }

    /// Whether it lies inside this machine.
    pub fn is_loopback(self) -> bool {
        self.address(1).is_loopback()
    }
}

impl TryFrom<String> for Subnet {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = text.trim().strip_suffix("/24").and_then(|ip| ip.parse::<Ipv4Addr>().ok());
        match address.map(|address| address.octets()) {
            Some([0 | 224.., ..]) => Err(format!("no module can have an address in `{text}`")),
            Some([a, b, c, 0]) => Ok(Self([a, b, c])),
            Some([a, b, c, _]) => Err(format!("`{text}` names a host; write {a}.{b}.{c}.0/24")),
            None => Err(format!("`{text}` is no IPv4 /24; write it as in 192.168.4.0/24")),
        }
    }
}

impl From<Subnet> for String {
    fn from(subnet: Subnet) -> Self {
        subnet.to_string()
    }
}

impl fmt::Display for Subnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/24", self.address(0))
    }
}
