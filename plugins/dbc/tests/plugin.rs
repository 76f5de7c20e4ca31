//! `esc.dbc`, which is in Windows-1252. `tests/interop/dbc` holds it, and real files, to cantools.

use std::time::Duration;

use plugin_dbc::Dbc;
use robot_broker_can::can::Frame;
use robot_broker_plugin::MessageType;
use robot_broker_plugin::protobuf::{Value, put_field};
use robot_broker_testing::{Builder, TestHost, hex};

const SPEED: u32 = 1;
const MODE: u32 = 3;
const MODE_LABEL: u32 = 4;
const TRIM: u32 = 5;

fn builder(settings: &str) -> Builder {
    TestHost::builder::<Dbc>(&format!(r#"(file: "esc.dbc", {settings})"#))
        .folder(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests"))
}

fn message(fields: &[(u32, Value)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    fields.iter().for_each(|(number, value)| put_field(*number, *value, &mut bytes));
    bytes
}

fn double(number: f64) -> Value<'static> {
    Value::Fixed64(number.to_bits())
}

fn command(host: &mut TestHost, fields: &[(u32, Value)]) {
    let own = MessageType { name: "test.Out".into(), descriptor: Vec::new().into() };
    host.queue("out", &own, None, &message(fields));
}

fn sent(host: &mut TestHost) -> Vec<Vec<u8>> {
    host.settle();
    host.take::<Frame>("can_tx").into_iter().map(|frame| frame.data).collect()
}

#[test]
fn values_are_physical_and_one_that_does_not_fit_is_refused() {
    let mut host = builder(r#"send: {"out": "Command"}"#).start().unwrap();
    let reverse = Value::Bytes("Arrière".as_bytes());
    command(
        &mut host,
        &[(SPEED, double(12.5)), (MODE_LABEL, reverse), (TRIM, Value::Varint(-8_i64 as u64))],
    );
    // This is also the stop's `Zero`, which is not raw 0.
    command(&mut host, &[]);
    for field in [
        (SPEED, double(100.5)),
        (SPEED, double(f64::NAN)),
        (MODE, Value::Varint(4)),
        (MODE_LABEL, Value::Bytes(b"Fast")),
        (TRIM, Value::Varint(8)),
    ] {
        command(&mut host, &[field]);
    }
    assert_eq!(
        (sent(&mut host), host.counter("refused")),
        (vec![hex("e1 10 08"), hex("c8 00 00")], 5)
    );
}

#[test]
fn a_multiplexor_chooses_the_signals_both_ways() {
    let mut host =
        builder(r#"receive: {"in": "Status"}, send: {"out": "Status"}"#).start().unwrap();
    let page = |number| (1, Value::Varint(number));
    for (data, fields) in [
        ("00 ffc0 00 00000000", vec![page(0), (3, double(-1.0))]),
        ("51 0700 00 00000000", vec![page(1), (5, Value::Varint(5)), (9, Value::Varint(7))]),
        ("03 0000 00 0000c03f", vec![page(3), (7, Value::Fixed32(1.5_f32.to_bits()))]),
    ] {
        let frame = Frame { id: 0x101, extended: true, data: hex(data), fd: false };
        host.send("can_rx", &frame);
        assert_eq!(host.take_raw("in")[0].payload, message(&fields));
        command(&mut host, &fields);
        host.settle();
        assert_eq!(host.take::<Frame>("can_tx"), [frame]);
    }
    command(&mut host, &[page(0), (9, Value::Varint(7))]);
    host.send("can_rx", &Frame { id: 0x101, extended: false, data: vec![0; 8], fd: false });
    host.send("can_rx", &Frame { id: 0x101, extended: true, data: vec![0; 7], fd: false });
    assert_eq!(["refused", "other_frames", "too_short"].map(|name| host.counter(name)), [1; 3]);
}

#[test]
fn a_cycle_crosses_a_swap_and_ends_when_its_input_is_stale_or_the_stop_is_latched() {
    let mut host =
        builder(r#"send: {"out": "Command"}, cyclic: {"out": (stale_ms: 100)}"#).start().unwrap();
    let ms = Duration::from_millis;
    command(&mut host, &[(SPEED, double(1.0))]);
    host.advance(ms(30));
    host.swap().unwrap();
    command(&mut host, &[(SPEED, double(2.0))]);
    host.advance(ms(1000));
    assert_eq!(sent(&mut host), [vec![hex("ca0000"); 2], vec![hex("cc0000"); 5]].concat());

    command(&mut host, &[(SPEED, double(1.0))]);
    host.stall(ms(100));
    assert_eq!((sent(&mut host).len(), host.counter("stale")), (0, 2));

    command(&mut host, &[(SPEED, double(1.0))]);
    host.settle();
    host.latch();
    host.advance(ms(50));
    assert_eq!(sent(&mut host).len(), 1);
}

#[test]
fn an_id_that_the_file_does_not_mark_as_extended_is_kept_whole() {
    let config =
        r#"(text: "BO_ 65792 A: 1 PC\n SG_ X : 0|8@1+ (1,0) [0|0] \"\" PC", send: {"out": "A"})"#;
    let mut host = TestHost::start::<Dbc>(config).unwrap();
    command(&mut host, &[]);
    host.settle();
    assert_eq!(
        host.take::<Frame>("can_tx"),
        [Frame { id: 0x10100, extended: true, data: vec![0], fd: false }]
    );
}

#[test]
fn mistakes_are_named() {
    let text = |signal: &str| {
        let config = format!(
            r#"(text: "BO_ 1 A: 1 PC\n SG_ {signal} (1,0) [0|0] \"\" PC", send: {{"a": "A"}})"#
        );
        TestHost::builder::<Dbc>(&config)
    };
    for (builder, said) in [
        (builder(r#"receive: {"in": "Statos"}"#), "Status"),
        (builder(r#"send: {"out": "Wide"}, cyclic: {"out": ()}"#), "no cycle time"),
        (builder(r#"cyclic: {"out": ()}"#), "`send` has no `out`"),
        (TestHost::builder::<Dbc>(r#"(file: "absent.dbc")"#), "cannot read"),
        (text("X : 0|2@0+"), "does not lie within"),
        (text("X m1 : 0|2@1+"), "no multiplexor"),
        (text("X : oops"), "2:"),
    ] {
        let problems = builder.problems();
        assert!(format!("{problems:?}").contains(said), "{problems:?}");
    }
}
