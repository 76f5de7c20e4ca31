//! Framings, checksums and layouts, on a `Routed` link. Outside programs check them too, in
//! `tests/interop/device`.

use std::time::Duration;

use plugin_device::{Device, Frame};
use proptest::prelude::*;
use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs::{Bool, String as Text};
use robot_broker_plugin::{Health, MessageType};
use robot_broker_testing::{TestHost, hex};

const UBX: &str = r#"framing: Length(start: [0xb5, 0x62], at: 4, size: 2), checksum: (kind: "fletcher8", from: 2)"#;
/// An acknowledgement, without and with its checksum.
const ACK: [&str; 2] = ["b562 0501 0200 0601", "b562 0501 0200 0601 0f38"];

fn start(settings: &str) -> TestHost {
    TestHost::start::<Device>(&format!("(link: Routed, {settings})")).unwrap()
}

fn frame(data: &[u8]) -> Frame {
    Frame { data: data.into() }
}

fn take(host: &mut TestHost, port: &str) -> Vec<Vec<u8>> {
    host.take::<Frame>(port).into_iter().map(|frame| frame.data).collect()
}

fn hear(host: &mut TestHost, bytes: &[u8]) -> Vec<Vec<u8>> {
    host.send("link_rx", &frame(bytes));
    take(host, "rx")
}

#[test]
fn each_framing_on_literal_bytes_split_anywhere_by_a_swap() {
    let nmea = r#"framing: Lines(end: "\r\n"), checksum: (kind: "xor", from: 1, hex_after: "*")"#;
    let modbus = r#"framing: Fixed(size: 8, start: [1]), checksum: (kind: "CRC-16/MODBUS")"#;
    for (settings, content, wire) in [
        ("framing: Lines()", b"e 1".to_vec(), b"e 1\n".to_vec()),
        (nmea, b"$PMTK220,1000".to_vec(), b"$PMTK220,1000*1F\r\n".to_vec()),
        (modbus, hex("01 03 0000 000a"), hex("01 03 0000 000a c5cd")),
        (UBX, hex(ACK[0]), hex(ACK[1])),
        ("framing: Length(size: 2, order: Big, plus: 0)", hex("0003 07"), hex("0003 07")),
        ("framing: Cobs", hex("11 22 00 33"), hex("03 11 22 02 33 00")),
        ("framing: Cobs", Vec::new(), hex("01 00")),
        ("framing: Slip", hex("01 c0 db"), hex("c0 01 dbdc dbdd c0")),
    ] {
        let mut host = start(settings);
        host.send("tx", &frame(&content));
        assert_eq!(take(&mut host, "link_tx"), [&*wire], "{settings}");
        for at in 0..wire.len() {
            assert_eq!(hear(&mut host, &wire[..at]).len(), 0);
            host.swap().unwrap();
            assert_eq!(hear(&mut host, &wire[at..]), [&*content], "{settings} at {at}");
        }
    }
}

#[test]
fn the_start_and_the_length_are_filled_in() {
    let mut host = start(UBX);
    host.send("tx", &frame(&hex("0000 0501 ffff 0601")));
    host.send("tx", &frame(&hex("b562")));
    assert_eq!((take(&mut host, "link_tx"), host.counter("refused")), (vec![hex(ACK[1])], 1));
}

#[test]
fn noise_a_wrong_checksum_and_a_length_that_lies_cost_only_their_own_frames() {
    let (mut host, good) = (start(UBX), ACK[1]);
    let bytes = format!(
        "6f6b b5 {good} b562 0501 0200 0601 0f39 {good} b562 0000 ffff {good} b562 0000 0400 {good}"
    );
    assert_eq!(hear(&mut host, &hex(&bytes)), vec![hex(ACK[0]); 4]);
    assert_eq!(["bad_checksum", "too_long"].map(|name| host.counter(name)), [2, 1]);

    // This length could be true, so the frame behind it is held up, and must not seem new.
    let came = host.now();
    assert_eq!(hear(&mut host, &hex(&format!("b562 0000 0001 {good}"))).len(), 0);
    host.advance(Duration::from_millis(500));
    assert_eq!((host.take_raw("rx")[0].time, host.counter("broken")), (came, 1));
}

#[test]
fn a_line_with_no_end_grows_nothing_and_is_counted_once() {
    let mut host = start(r#"framing: Lines(end: "\r\n"), max_frame_bytes: 8"#);
    (0..100).for_each(|_| assert_eq!(hear(&mut host, &[b'x'; 1000]).len(), 0));
    assert_eq!(hear(&mut host, b"\r").len(), 0);
    host.swap().unwrap();
    assert!(host.checkpoint().unwrap().1.len() < 500);
    assert_eq!(hear(&mut host, b"\n12345678\r").len(), 0);
    assert_eq!((hear(&mut host, b"\n"), host.counter("too_long")), (vec![b"12345678".to_vec()], 1));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..Default::default() })]

    #[test]
    fn any_frame_gets_through_after_any_noise(
        framing in prop::sample::select(&["Cobs", "Slip", "Length(start: [1], size: 2)"][..]),
        noise: Vec<u8>,
        data in prop::collection::vec(any::<u8>(), 3..600),
    ) {
        let mut host = start(&format!(r#"framing: {framing}, checksum: (kind: "CRC_32_ISO_HDLC")"#));
        host.send("tx", &frame(&data));
        let wire = take(&mut host, "link_tx").remove(0);
        // Noise that runs into a frame with no start of its own costs that frame.
        host.send("link_rx", &frame(&[&noise[..], &wire, &wire].concat()));
        host.advance(Duration::from_millis(500));
        let heard = take(&mut host, "rx");
        prop_assert_eq!(&heard.last().unwrap()[3..], &data[3..]);
        prop_assert!(heard.len() >= 2 || framing == "Cobs");
    }
}

#[test]
fn constants_choose_the_layout_and_are_filled_in() {
    let layout = |header| {
        format!(
            r#"(c: "char header[3]; float x, y, z;", is: {{"header": "{header}"}}, message: "geometry_msgs.Vector3")"#
        )
    };
    let (position, speed) = (layout("POS"), layout("VEL"));
    let mut host = start(&format!(
        r#"receive: {{"at": {position}, "speed": {speed}}}, send: {{"go": {position}}}"#
    ));
    let (bytes, point) =
        (hex("504f53 0000803f 00000040 000040c0"), Vector3 { x: 1.0, y: 2.0, z: -3.0 });
    for heard in [&bytes[..], &bytes[..14], &[b'A'; 15]] {
        hear(&mut host, heard);
    }
    assert_eq!(
        (host.take("at"), host.published("speed"), host.counter("unmatched")),
        (vec![point], 0, 2)
    );
    host.send("go", &point);
    host.send("go", &Vector3 { x: 1e300, ..point });
    assert_eq!((take(&mut host, "link_tx"), host.counter("refused")), (vec![bytes], 1));
}

#[test]
fn a_pasted_struct_gets_a_type_of_its_own() {
    #[derive(PartialEq, Message)]
    #[prost(prost_path = "robot_broker_plugin::messages::prost")]
    struct Wheel {
        #[prost(int32, tag = 1)]
        ticks: i32,
        #[prost(double, tag = 2)]
        celsius: f64,
    }
    #[derive(PartialEq, Message)]
    #[prost(prost_path = "robot_broker_plugin::messages::prost")]
    struct State {
        #[prost(string, tag = 1)]
        name: String,
        #[prost(message, repeated, tag = 2)]
        wheels: Vec<Wheel>,
        #[prost(bytes, tag = 3)]
        raw: Vec<u8>,
        #[prost(uint32, repeated, tag = 4)]
        cells: Vec<u32>,
    }
    let layout = r##"c: r#"
        #include <stdint.h>
        #define WHEELS 2 // left and right
        #define NAME_SIZE (WHEELS * 2)
        typedef struct __attribute__((packed)) { int16_t ticks; uint8_t celsius; } Wheel;
        typedef struct {
            uint8_t kind;  /* always 7 */
            char name[NAME_SIZE];
            Wheel wheels[WHEELS];
            unsigned char raw[2], spare;
            unsigned short cells[2];
        } __attribute__((packed)) State;"#,
        order: Big, is: {"kind": 7}, skip: ["spare"],
        scale: {"wheels.celsius": 0.5}, offset: {"wheels.celsius": -40}"##;
    let mut host =
        start(&format!(r#"receive: {{"wheel_state": ({layout})}}, send: {{"set": ({layout})}}"#));
    let bytes = hex("07 61620000 fffe 00 0100 79 00ff 00 0001 ffff");
    hear(&mut host, &bytes);
    let message = host.take_raw("wheel_state").remove(0).payload;
    let wheels = vec![Wheel { ticks: -2, celsius: -40.0 }, Wheel { ticks: 256, celsius: 20.5 }];
    let state = || State::decode(&*message).unwrap();
    assert_eq!(
        state(),
        State { name: "ab".into(), wheels, raw: hex("00ff"), cells: vec![1, 65535] }
    );

    let own = MessageType { name: "test.Set".into(), descriptor: Vec::new().into() };
    for sent in [
        state(),
        State { name: "abcde".into(), ..state() },
        State { cells: vec![1, 65536], ..state() },
        State { cells: vec![1], ..state() },
        State { cells: vec![1; 3], ..state() },
    ] {
        host.queue("set", &own, None, &sent.encode_to_vec());
    }
    hear(&mut host, &hex("07 ff620000 fffe 00 0100 79 00ff 00 0001 ffff"));
    assert_eq!(take(&mut host, "link_tx"), [bytes]);
    assert_eq!(["refused", "bad_value"].map(|name| host.counter(name)), [4, 1]);
}

#[test]
fn text_goes_both_ways() {
    let layout = r#"(text: "v {linear.x:f32.2},{angular.z:i16} {{{id:x8}}}", is: {"id": 0x1f},
        scale: {"angular.z": 0.001}, message: "geometry_msgs.Twist")"#;
    let mut host = start(&format!(
        r#"framing: Lines(), receive: {{"in": {layout}}}, send: {{"out": {layout}}}"#
    ));
    let twist = |x, z| Twist {
        linear: Some(Vector3 { x, ..Default::default() }),
        angular: Some(Vector3 { z, ..Default::default() }),
    };
    hear(
        &mut host,
        b"booting \xff\nv nan,1 {1f}\nv 1,40000 {1f}\nv 1,1 {20}\nv   +0.5, -250 {1f}\r\n",
    );
    assert_eq!((host.take("in"), host.counter("unmatched")), (vec![twist(0.5, -0.25)], 4));
    for (x, z) in [(0.5, -0.25), (f64::NAN, 0.0), (0.0, 40.0), (-0.0, 0.0)] {
        host.send("out", &twist(x, z));
    }
    assert_eq!(take(&mut host, "link_tx").concat(), b"v 0.50,-250 {1F}\nv 0.00,0 {1F}\n");
    assert_eq!(host.counter("refused"), 2);
}

#[test]
fn text_from_a_message_cannot_add_a_command() {
    let say = r#""say": (text: "say <{data:str}> now", message: "std_msgs.String")"#;
    let mut host = start(&format!(r#"framing: Lines(end: "\r\n"), send: {{{say}}}"#));
    for data in ["a\r\nm 9", "a\rm 9", "a\0", "a;m 9", "a> now", "<m 9", "hola, señor"] {
        host.send("say", &Text { data: data.into() });
    }
    host.send("tx", &frame(b"a\nm 9"));
    assert_eq!(take(&mut host, "link_tx"), ["say <hola, señor> now\r\n".as_bytes()]);
    assert_eq!(host.counter("refused"), 7);
}

#[test]
fn health_shows_what_never_matches_and_tells_of_silence() {
    let mut host =
        start(r#"silence_ms: 3000, receive: {"in": (c: "int8_t x; double y;", aligned: true)}"#);
    hear(&mut host, b"\xf8\x80boot");
    host.advance(Duration::from_millis(999));
    assert_eq!(host.health(), Health::Ok);
    host.advance(Duration::from_millis(1));
    let says = |host: &TestHost, text| matches!(host.health(), Health::Unhealthy(why) if why.contains(text));
    assert!(says(&host, r"\xf8\x80boot") && says(&host, "`in` is 16 bytes"), "{:?}", host.health());
    hear(&mut host, &[0; 16]);
    host.advance(Duration::from_millis(2999));
    host.swap().unwrap();
    assert_eq!(host.health(), Health::Ok);
    host.advance(Duration::from_millis(1));
    assert!(says(&host, "no good frame for 3s"));
    assert_eq!(host.take::<Bool>("connected"), [false, true, false].map(|data| Bool { data }));
}

#[test]
fn a_mistake_is_pointed_at_with_its_mend() {
    let c = |source: &str| format!(r#"receive: {{"in": (c: "{source}")}}"#);
    let text = |source: &str| format!(r#"send: {{"out": (text: "{source}")}}"#);
    let with = |more: &str| format!(r#"send: {{"out": (c: "uint8_t x;", {more})}}"#);
    for (settings, place, said) in [
        (
            c(r"float x;\nunsigned long t;"),
            "unsigned long",
            "line 2: the size of `unsigned long` varies",
        ),
        (c("int x;"), "int x", "`int32_t`"),
        (c("char name[SIZE];"), "SIZE", "paste its `#define` too"),
        (c("uint8_t mode : 3;"), "mode", "bit fields"),
        (c("float *x;"), "*x", "pointer"),
        (c("double x[9000];"), "9000", "at most 65535 bytes"),
        (c(r"#define A A A\nchar x[A];"), "define", "without end"),
        (c("float x; float x;"), "float x", "two fields"),
        (text("{a:i32}{b:i32}"), "{a", "where `a` ends"),
        (text("{a:int}"), "{a", "i8 to i64"),
        (with(r#"is: {"x": 256}"#), "256", "cannot hold"),
        (with(r#"scale: {"y": 2.5}"#), "2.5", "no field `y`"),
        (with(r#"offset: {"x": 1.0}, at_stop: Zero"#), "Zero", "`x` does not fit"),
        (with(r#"message: "std_msgs.Bool""#), "Bool", "has no field `x`"),
        (r#"checksum: (kind: "CRC-16/MODBUSS")"#.into(), "MODBUSS", "CRC_16_MODBUS"),
        ("framing: Length(size: 99), on_connect: [[0, 0, 0, 0]]".into(), "99", "from 1 to 4"),
        (r#"framing: Fixed(size: 2), on_connect: ["abc"]"#.into(), "abc", "fixed size"),
    ] {
        let config = format!("(link: Routed, {settings})");
        let problem = TestHost::builder::<Device>(&config).problems().remove(0);
        assert!(format!("{problem:?}").contains(said), "{problem:?}");
        let span = &config[problem.span];
        assert!(span.contains(place) && !span.contains("Routed"), "{span}");
    }
}
