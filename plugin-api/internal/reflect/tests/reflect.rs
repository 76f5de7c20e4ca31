//! JSON and compatibility, on types compiled here.

use prost::Message;
use robot_broker_reflect::prost_reflect::prost_types::FileDescriptorSet;
use robot_broker_reflect::{MessageDescriptor, compatible, describe, from_json, to_json};
use serde_json::json;

fn message(fields: &str) -> MessageDescriptor {
    let source = format!(
        "syntax = 'proto3'; package t; message Inner {{ double x_pos = 1; }} message M {{ {fields} }}"
    );
    let file = protox::file::File::from_source("t.proto", &source).unwrap();
    let set = FileDescriptorSet { file: vec![file.file_descriptor_proto().clone()] };
    describe("t.M", &set.encode_to_vec()).unwrap()
}

#[test]
fn defaults_and_unset_sub_messages_are_printed_and_recursion_ends() {
    let m = message("Inner inner = 1; M next = 2; bytes data = 3; oneof o { Inner pick = 4; }");
    assert_eq!(to_json(&m, &[]).unwrap(), json!({"inner": {"x_pos": 0.0}, "data": ""}));
    let bytes = from_json(&m, &json!({"data": "aGk="})).unwrap();
    assert_eq!(bytes, b"\x1a\x02hi");
}

#[test]
fn bad_json_is_told_by_its_field() {
    let m = message("repeated Inner items = 1;");
    let error = |json| from_json(&m, &json).unwrap_err().to_string();
    assert_eq!(
        error(json!({"items": [{}, {"x_poss": 1}]})),
        "not a valid t.M: there is no field `items.x_poss`; did you mean `x_pos`?"
    );
    assert!(error(json!({"items": [{"x_pos": true}]})).contains("`items.x_pos`: invalid type"));
}

#[test]
fn only_changes_that_keep_values_are_compatible() {
    let verdict = |from, to| compatible(&message(from), &message(to)).map_err(|e| e.to_string());
    assert_eq!(verdict("uint32 a = 1; M m = 2;", "uint64 b = 1; M m = 2; bool c = 3;"), Ok(()));
    for (from, to, why) in [
        ("uint64 a = 1;", "uint32 a = 1;", "`t.M.a` is `uint64` in one and `uint32`"),
        ("int32 a = 1;", "uint32 a = 1;", "`int32` in one and `uint32`"),
        ("float a = 1;", "repeated float a = 1;", "`repeated float` in the other"),
        ("float a = 1; float b = 2;", "float b = 1; float a = 2;", "number 1 in one and 2"),
        ("Inner a = 1;", "M a = 1;", "`t.Inner.x_pos` is `double`"),
    ] {
        let error = verdict(from, to).unwrap_err();
        assert!(error.contains(why), "{error}");
    }
}
