//! Descriptors as people write and save them.

use robot_broker_module::descriptor::{Descriptor, Function};
use robot_broker_module::{AsPlugin, Functions, Module, Scope};
use robot_broker_plugin::messages::std_msgs::Bool;
use robot_broker_plugin::{Result, Setup};
use robot_broker_testing::TestHost;

const SPANISH: &str = r#"{
    "Basic Module": "Visión ", "Brief Description": "¿Qué ve el robot?", "Hardware Required": [""],
    "Functions": [{"Name": "señalar", "Exec-condition": "", "Description": "", "Output-params": [],
        "Input-params": [{"Name": "cámara", "Data-type": "std_msgs/msg/String", "Description": ""}]}],
    "Events": [{"Name": "", "Description": "", "Event-params": []}], "Autor": "Ñandú"
}"#;

#[test]
fn every_way_of_saving_gives_the_same_descriptor() {
    let clean = Descriptor::parse(SPANISH).unwrap();
    assert_eq!((&*clean.name, clean.hardware.len(), clean.events.len()), ("Visión", 0, 0));
    assert_eq!(clean.functions[0].to_string(), "señalar(cámara: std_msgs/String)");
    let marked = format!("\u{feff}{}", SPANISH.replace('\n', "\r\n"));
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        SPANISH.chars().map(|latin| latin as u8).collect(),
        clean.to_json().into_bytes(),
    ] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(Descriptor::load(file.path()).as_ref(), Ok(&clean));
    }
}

#[test]
fn faults_are_named() {
    for (from, to, expected) in [
        ("\"Functions\"", "\"Funciones\"", "missing field `Functions`"),
        ("[\"\"],", "[\"\"]", "line 3"),
        (
            "std_msgs/msg/String",
            "string",
            r#""señalar", parameter "cámara": "string" is no message"#,
        ),
        ("\"Name\": \"señalar\"", "\"Name\": \" \"", "function 1 has no `Name`"),
        ("\"Functions\": [", "\"Functions\": [{\"Name\": \"señalar\"},", "is there twice"),
    ] {
        let error = Descriptor::parse(&SPANISH.replace(from, to)).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_signature_reads_back_as_it_is_printed() {
    for text in ["parar()", "ir(a: b/C, d: e/F) -> g: h/I, j: k/L"] {
        assert_eq!(text.parse::<Function>().unwrap().to_string(), text);
    }
    assert!("ir(a)".parse::<Function>().unwrap_err().contains("needs a type"));
}

struct Mistyped;

impl Module for Mistyped {
    const NAME: &str = "mistyped";
    const DESCRIPTOR: &str = SPANISH;
    type Config = ();
    type Job = ();

    fn new(_: (), _: &mut Setup, functions: &mut Functions<Self>) -> Result<Self> {
        functions.add("señalar", |_: &mut Self, _: &mut Scope, _: Bool| Ok(()));
        Ok(Self)
    }
}

#[test]
fn code_that_departs_from_its_descriptor_is_refused() {
    let problems = TestHost::builder::<AsPlugin<Mistyped>>("()").problems();
    let expected = "the code has (std_msgs/Bool), the descriptor (std_msgs/String)";
    assert!(problems[0].message.ends_with(expected), "{problems:?}");
}
