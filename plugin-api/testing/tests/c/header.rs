//! Turns the Rust types into assertions, which the C compiler checks against the header.

use std::collections::BTreeMap;

use abi_stable::type_layout::{TLData, TLField, TLPrimitive, TypeLayout};
use robot_broker_abi::host_ext::{Descriptors, Endpoint, Health};
use robot_broker_abi::layout::PARTS;
use robot_broker_abi::safety_ext::Stop;
use robot_broker_abi::{self as abi, EventKind, Port, Published, StateKind, Status};

const HEADER: &str = include_str!("../../../include/robot_broker.h");

/// The assertions for each struct, by its name in C.
#[derive(Default)]
struct Assertions(BTreeMap<String, Vec<String>>);

impl Assertions {
    fn c_type(&mut self, layout: &'static TypeLayout) -> String {
        let first =
            || layout.get_fields().unwrap_or(layout.phantom_fields()).get(0).unwrap().layout();
        match (layout.name(), layout.data()) {
            ("c_void", _) => "void".into(),
            ("bool", _) => "bool".into(),
            ("usize", _) => "size_t".into(),
            ("f64", _) => "double".into(),
            (name @ ("u8" | "u32" | "u64"), _) => format!("uint{}_t", &name[1..]),
            (name @ ("i32" | "i64"), _) => format!("int{}_t", &name[1..]),
            (_, TLData::Primitive(TLPrimitive::ConstPtr)) => {
                format!("const {} *", self.c_type(first()))
            }
            (_, TLData::Primitive(TLPrimitive::MutPtr)) => format!("{} *", self.c_type(first())),
            ("Status" | "Published" | "EventKind" | "StateKind", _) => self.c_type(first()),
            (_, TLData::Struct { fields }) => self.c_struct(layout, fields.to_vec()),
            (other, _) => panic!("no C type for {other}"),
        }
    }

    fn c_struct(&mut self, layout: &TypeLayout, fields: Vec<TLField>) -> String {
        let name = format!("rb_{}", layout.name().to_lowercase());
        if self.0.contains_key(&name) {
            return name;
        }
        self.0.insert(name.clone(), Vec::new());
        let (size, alignment) = (layout.size(), layout.alignment());
        let mut checks =
            vec![format!("sizeof({name}) == {size} && _Alignof({name}) == {alignment}")];
        let mut offset = 0_usize;
        for field in fields {
            let (member, c_type) = (field.name(), self.c_field(field));
            offset = offset.next_multiple_of(field.layout().alignment());
            checks.push(format!("offsetof({name}, {member}) == {offset}"));
            checks.push(format!("_Generic((({name} *)0)->{member}, {c_type}: 1, default: 0)"));
            offset += field.layout().size();
        }
        self.0.insert(name.clone(), checks);
        name
    }

    fn c_field(&mut self, field: TLField) -> String {
        let Some(function) = field.function_range().iter().next().filter(|_| field.is_function())
        else {
            return self.c_type(field.layout());
        };
        let parameters: Vec<_> =
            function.param_type_layouts.iter().map(|p| self.c_type(p())).collect();
        let result = function.return_type_layout().map_or("void".into(), |r| self.c_type(r()));
        let parameters = if parameters.is_empty() { "void".into() } else { parameters.join(", ") };
        format!("{result} (*)({parameters})")
    }
}

macro_rules! constants {
    ($($prefix:literal $owner:ident $value:tt: $($name:ident)*;)*) => {
        [$($((concat!($prefix, stringify!($name)), ($value)($owner::$name) as u64),)*)*]
    };
}

#[test]
fn the_header_has_the_rust_layout() {
    let mut assertions = Assertions::default();
    for (name, layout) in PARTS {
        let macro_name = assertions.c_type(layout).to_uppercase();
        assert!(*name == "core" || HEADER.contains(&format!("#define {macro_name} \"{name}\"")));
    }
    assert_eq!(assertions.0.len(), HEADER.matches("typedef struct").count());
    let plain = std::convert::identity;
    let constants = constants! {
        "RB_ABI_" abi plain: VERSION;
        "RB_" abi plain: NONE;
        "RB_" abi (|n: usize| n): MAX_MESSAGE_BYTES MAX_STATE_BYTES MAX_CHECKPOINT_BYTES;
        "RB_PORT_" Port plain: OUTPUT RETAINED URGENT;
        "RB_" Descriptors plain: READABLE WRITABLE TROUBLE;
        "RB_ENDPOINT_" Endpoint plain: TCP LISTEN BIND FOREIGN;
        "RB_HEALTH_" Health plain: OK WARNING UNHEALTHY;
        "RB_PUBLISHED_" Published (|p: Published| p.0): OK FULL TOO_LARGE;
        "RB_EVENT_" EventKind (|k: EventKind| k.0): READY TIMER ROOM FLUSH WAKE PEERS STOP LATCH ABANDONED;
        "RB_STOP_" Stop plain: SEND HOLD STOP_INPUT RELEASE_INPUT STOPPED_OUTPUT;
        "RB_" Status (|s: Status| s.0): OK FAILED PENDING STATE_REFUSED;
        "RB_STATE_" StateKind (|k: StateKind| k.0): LIVE CHECKPOINT;
    };
    let constants = constants.map(|(name, value)| format!("{name} == {value}u"));
    let checks = assertions.0.into_values().flatten().chain(constants);
    let lines: String =
        checks.map(|check| format!("_Static_assert({check}, {check:?});\n")).collect();
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("layout.c");
    std::fs::write(&source, format!("{HEADER}{lines}")).unwrap();
    crate::compile(&folder, &source);
}
