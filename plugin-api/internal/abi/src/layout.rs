//! The check that a Rust plugin and the broker agree on every type.

use abi_stable::StableAbi;
use abi_stable::library::AbiHeader;
use abi_stable::type_layout::TypeLayout;

use crate::{Bytes, Extension, Plugin, host_ext, plugin_ext, safety_ext, text_ext};

/// `layout/1`: the plugin's view of the ABI, as abi_stable describes it. C plugins leave it out.
#[repr(C)]
#[derive(StableAbi)]
pub struct Layouts {
    /// The version of abi_stable, which decides the layout of a [`TypeLayout`] itself.
    pub header: AbiHeader,
    /// The layout of `core` or of the named extension, or null for a name that it does not know.
    pub get: unsafe extern "C" fn(name: Bytes) -> *const TypeLayout,
}

// SAFETY: no other table has this name.
unsafe impl Extension for Layouts {
    const NAME: &'static str = "layout/1";
}

const fn part<E: Extension>() -> (&'static str, &'static TypeLayout) {
    (E::NAME, E::LAYOUT)
}

/// Every part of the ABI that this build knows, by name.
pub static PARTS: &[(&str, &TypeLayout)] = &[
    ("core", Plugin::LAYOUT),
    part::<host_ext::Log>(),
    part::<host_ext::Timers>(),
    part::<host_ext::Descriptors>(),
    part::<host_ext::Endpoints>(),
    part::<host_ext::Types>(),
    part::<host_ext::Health>(),
    part::<host_ext::Checkpoint>(),
    part::<safety_ext::Stop>(),
    part::<safety_ext::Arrival>(),
    part::<safety_ext::Calls>(),
    part::<text_ext::Config>(),
    part::<text_ext::Json>(),
    part::<plugin_ext::Save>(),
    part::<plugin_ext::Quiesce>(),
    part::<plugin_ext::About>(),
];

/// The `layout/1` table of this build.
pub static LAYOUTS: Layouts = Layouts { header: AbiHeader::VALUE, get };

unsafe extern "C" fn get(name: Bytes) -> *const TypeLayout {
    // SAFETY: the name lives until the call returns.
    let name = unsafe { name.as_slice() };
    let found = PARTS.iter().find(|(part, _)| part.as_bytes() == name);
    found.map_or(std::ptr::null(), |(_, layout)| *layout)
}
