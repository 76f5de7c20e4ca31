//! Every file that users write means the same, however their editor saved it.

use e2e::{Folder, assert_says};

const FILES: [(&str, &str); 5] = [
    (
        "robot.ron",
        r#"// Configuración
Robot(
    schemas: ["mío.proto"],
    plugins: {"año": (plugin: "udp_module", config: (listen: "127.0.0.1:7"))},
)
"#,
    ),
    (
        "mío.proto",
        "// Señal\nsyntax = \"proto3\";\npackage own;\nmessage Scan {\n  float range = 1;\n}\n",
    ),
    ("pkg/msg/Pose.msg", "# Posición\nint8 LOW=-1\nfloat32 x  # en metros\nstring[] names\n"),
    ("pkg/srv/Go.srv", "Pose goal\n---\nbool done # ¿sí?\n"),
    (
        "module.json",
        "{\n  \"Basic Module\": \"Módulo\",\n  \"Functions\": [{\"Name\": \"señalar\"}]\n}\n",
    ),
];
const ROS: &str = r#"(
    definitions: ["pkg"],
    publish: {"a": (topic: "/a", message: "pkg/Pose"), "b": (topic: "/b", message: "own.Scan")},
    call: {"go": (service: "/go", ros_type: "pkg/Go")},
)"#;
const COMMANDS: [&[&str]; 3] = [
    &["ports", "--routes", "robot.ron"],
    &["inspect", "ros1", "--schema", "mío.proto", "--config", ROS],
    &["descriptor", "show", "module.json"],
];

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

type Editor = fn(&str) -> Vec<u8>;

const EDITORS: [(&str, Editor); 10] = [
    ("a byte-order mark", |text| format!("\u{feff}{text}").into()),
    ("CRLF", |text| text.replace('\n', "\r\n").into()),
    ("CR", |text| text.replace('\n', "\r").into()),
    ("no last line ending", |text| text.trim_end().into()),
    ("tabs and trailing spaces", |text| text.replace("  ", "\t").replace('\n', " \n").into()),
    ("no-break spaces", |text| text.replace("  ", "\u{a0}\u{a0}").into()),
    ("Windows-1252", |text| text.chars().map(|latin| latin as u8).collect()),
    ("UTF-16LE", |text| utf16(&format!("\u{feff}{text}").replace('\n', "\r\n"), u16::to_le_bytes)),
    ("UTF-16BE", |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
    ("UTF-16 with no mark", |text| utf16(text, u16::to_le_bytes)),
];

fn saved_by(editor: Editor) -> Folder {
    let folder = Folder::with("");
    FILES.iter().for_each(|(name, text)| _ = folder.write(name, editor(text)));
    folder
}

#[test]
fn every_file_reads_as_a_clean_one() {
    let shown = |folder: Folder| COMMANDS.map(|command| folder.ok(command)).concat();
    let clean = shown(saved_by(|text| text.into()));
    assert_says(
        &clean,
        &["año", "float range = 1", "repeated string names = 2", "bool done", "señalar"],
    );
    for (how, editor) in EDITORS {
        assert_eq!(shown(saved_by(editor)), clean, "{how}");
    }
}

#[test]
fn a_file_that_is_no_text_is_named() {
    for ((name, _), command) in FILES.into_iter().zip([0, 0, 1, 1, 2]) {
        let folder = saved_by(|text| text.into());
        folder.write(name, b"PK\x03\x04\0\0a word processor's file");
        assert_says(&folder.refused(COMMANDS[command]), &[name, "save it as UTF-8"]);
    }
}
