use std::time::Duration;

use plugin_blackboard::Blackboard;
use robot_broker_plugin::messages::blackboard::{Change, History, List, Listing, Stored, Values};
use robot_broker_plugin::messages::geometry_msgs::Point;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs;
use robot_broker_plugin::{Context, MessageType, Plugin, Result, Saved, Setup};
use robot_broker_testing::TestHost;

use crate::board::{Board, int, number, query, values};

#[test]
fn the_latest_value_wins_and_unknown_names_are_missing() {
    let mut board = Board::new("()");
    board.set(&number("año", 1));
    board.set(&values(&[("año", "std_msgs/msg/Float64", r#"{"data": NaN}"#)]));
    let found = board.get(&["nada", "año"]);
    assert_eq!((&*found.rostypes[0], &*found.msgs[0]), ("std_msgs/Float64", r#"{"data": NaN}"#));
    assert_eq!((found.names, found.missing), (vec!["año".into()], vec!["nada".into()]));
    assert_eq!(found.times.len(), 1);
}

#[test]
fn a_bad_set_names_the_place_and_stores_nothing() {
    let mut board = Board::new("(max_value_bytes: 30, max_names: 2)");
    let (good, long) = (("a", "std_msgs/Bool", "{}"), format!("{{{}}}", " ".repeat(40)));
    let uneven = Values { msgs: vec![], ..values(&[good]) };
    for (set, expected) in [
        (values(&[good, ("b", "std_msgs/Bool", "{")]), r#"msgs[1] ("b"): malformed JSON"#),
        (values(&[good, ("b", "no/Such", "{}")]), r#"rostypes[1] ("b"): unknown type `no/Such`"#),
        (values(&[good, ("b", "std_msgs/Bool", r#"{"data": 3}"#)]), "field `data`"),
        (values(&[good, ("", "std_msgs/Bool", "{}")]), "names[1]"),
        (values(&[good, ("b", "std_msgs/Bool", &long)]), "`max_value_bytes` is 30"),
        (values(&[good, ("b", good.1, "{}"), ("c", good.1, "{}")]), "`max_names` is 2"),
        (uneven, "1 names, 1 rostypes, 0 msgs"),
    ] {
        let error = board.set(&set);
        assert!(error.contains(expected), "{error}");
        assert_eq!(board.get(&["a"]).missing, ["a"]);
    }
    assert_eq!((board.0.counter("failed"), board.0.published("changes")), (7, 0));
}

#[test]
fn history_is_bounded_and_deleting_frees_room() {
    let mut board = Board::new("(history: 3, max_total_bytes: 110)");
    (0..9).for_each(|n| assert_eq!(board.set(&number("n", n)), ""));
    let mut history =
        |limit| board.ask::<Values>("history", &History { name: "n".into(), limit }, "values").msgs;
    assert_eq!(history(0), [int(8), int(7), int(6)]);
    assert_eq!(history(2), [int(8), int(7)]);
    assert_eq!(board.set(&number("m", 0)), "");
    assert!(board.set(&number("o", 0)).contains("`max_total_bytes` is 110"));
    board.ask::<Stored>("delete", &query(&["n", "never"]), "stored");
    assert_eq!(board.0.take::<Change>("changes").pop().unwrap().deleted, ["n"]);
    assert_eq!(board.set(&number("n", 0)), "");
    let again: Values = board.ask("history", &History { name: "n".into(), limit: 0 }, "values");
    assert_eq!(again.msgs, [int(0)]);
}

#[test]
fn names_are_listed_by_prefix_in_pages() {
    let mut board = Board::new("()");
    ["a", "b", "b1", "b2", "c"].iter().for_each(|name| drop(board.set(&number(name, 0))));
    let mut page = |after: &str| {
        let list = List { prefix: "b".into(), after: after.into(), limit: 2 };
        let listing: Listing = board.ask("list", &list, "listing");
        (listing.names.join(" "), listing.more)
    };
    assert_eq!([page(""), page("b1")], [("b b1".into(), true), ("b2".into(), false)]);
}

#[test]
fn ros_nodes_store_and_ask_in_json() {
    let mut board = Board::new("()");
    let text = |data: &str| std_msgs::String { data: data.to_owned() };
    let seen =
        r#"{"names": ["success"], "rostypes": ["std_msgs/Bool"], "msgs": ["{\"data\": false}"]}"#;
    board.0.send("ros_set", &text(seen));
    let mut ask = |query| board.ask::<std_msgs::String>("ros_get", &text(query), "ros_values").data;
    assert_eq!(
        ask(r#"{"var_names": ["success", "final_pos"]}"#),
        r#"{"names":["success"],"rostypes":["std_msgs/Bool"],"msgs":["{\"data\": false}"],"missing":["final_pos"]}"#
    );
    assert!(ask("{nope").contains(r#""error":"malformed query: key must be a string at line 1"#));
}

#[test]
fn nothing_beside_it_keeps_a_ros_nodes_value_from_being_stored() {
    let large = format!(r#"{{"data": "{}"}}"#, "x".repeat(100));
    for (other, stored) in [
        (("hand", "arm_msgs/Hand", r#"{"open": true}"#), true),
        (("hand", "std_msgs/Bool", r#"{"dato": true}"#), true),
        (("hand", "std_msgs/String", &*large), false),
    ] {
        let result = values(&[("success", "std_msgs/Bool", r#"{"data": false}"#), other]);
        let Values { names, rostypes, msgs, .. } = &result;
        let json = serde_json::json!({"names": names, "rostypes": rostypes, "msgs": msgs});
        let [mut direct, mut passed_on] = [(); 2].map(|()| Board::new("(max_value_bytes: 100)"));
        assert_ne!(direct.set(&result), "", "a sender that sees the error is still refused");
        direct.0.send("ros_set", &std_msgs::String { data: json.to_string() });
        assert_eq!(passed_on.set(&Values { from_ros: true, ..result.clone() }).is_empty(), stored);
        for mut board in [direct, passed_on] {
            assert_eq!(board.get(&["success", "hand"]).msgs, msgs[..1 + usize::from(stored)]);
        }
    }
}

#[test]
fn the_latest_routed_message_is_kept_with_few_writes() {
    let mut board = Board::new(r#"(keep: ["where"])"#);
    (0..50).for_each(|x| board.0.send("where", &Point { x: x.into(), y: 0.0, z: 0.0 }));
    let found = board.get(&["where"]);
    assert_eq!(found.rostypes, ["geometry_msgs/Point"]);
    assert_eq!(found.msgs, [r#"{"x": 49.0, "y": 0.0, "z": 0.0}"#]);
    assert_eq!(board.0.take::<Change>("changes").len(), 2);
    board.0.send("where", &Point::default());
    board.0.advance(Duration::from_secs(1));
    board.0.run_until(|host| host.published("changes") == 1);
}

/// A build that cannot start.
struct Broken;

impl Plugin for Broken {
    const NAME: &str = "blackboard";
    type Config = serde::de::IgnoredAny;

    fn new(_: Self::Config, _: &mut Setup) -> Result<Self> {
        Ok(Self)
    }

    fn restore(&mut self, _: &Saved) -> Result {
        Ok(())
    }

    fn start(&mut self, _: &mut Context) -> Result {
        Err("broken".into())
    }
}

#[test]
fn each_get_sees_the_set_before_it_through_swaps_under_load() {
    let folder = tempfile::tempdir().unwrap();
    for config in ["()".to_owned(), format!("(path: {:?})", folder.path().join("b.redb"))] {
        let mut host = TestHost::start::<Blackboard>(&config).unwrap();
        for n in 0..2400 {
            host.queue("set", &MessageType::of::<Values>(), None, &number("n", n).encode_to_vec());
            let get = query(&["n"]);
            let query_type = MessageType::of::<robot_broker_plugin::messages::blackboard::Query>();
            host.queue("get", &query_type, None, &get.encode_to_vec());
            if n % 600 == 599 {
                host.settle();
                assert!(host.swap_to::<Broken>().is_err());
                host.swap().unwrap();
            }
        }
        host.run_until(|host| host.published("values") == 2400);
        let seen = host.take::<Values>("values").into_iter().flat_map(|values| values.msgs);
        assert!(seen.eq((0..2400).map(int)));
        assert_eq!(host.take::<Stored>("stored"), vec![Stored::default(); 2400]);
        assert!(host.counter("commits") < 240, "writes are grouped");
        host.restart().unwrap();
        assert_eq!(Board(host).get(&["n"]).msgs, [int(2399)]);
    }
}

#[test]
fn a_reply_waits_for_room_even_through_a_swap() {
    let mut host = Board::new("()").0;
    host.set_room("stored", 0);
    let call = host.call("set", &number("n", 1));
    host.run_until(|host| host.is_paused("set"));
    host.swap().unwrap();
    host.set_room("stored", 1);
    assert_eq!((host.take_raw("stored")[0].call, host.is_paused("set")), (Some(call), false));
}
