use std::net::TcpStream;

use plugin_web::Web;
use robot_broker_plugin::messages::broker::{Counter, InstanceStatus, RouteStatus, Status, Stop};
use robot_broker_testing::TestHost;

use crate::browser::{get, request, start};

const UPGRADE: &str = "Upgrade: websocket\nConnection: Upgrade\nSec-WebSocket-Version: 13\n\
                       Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==";

fn code(response: &str) -> &str {
    &response[9..12]
}

#[test]
fn every_file_of_the_page_is_served_and_nothing_else() {
    let mut host = start("");
    assert!(get(&mut host, "/").contains("frame-ancestors 'none'"));
    for folder in ["", "vendor/"] {
        for file in std::fs::read_dir(format!("page/{folder}")).unwrap() {
            let name = file.unwrap().file_name().into_string().unwrap();
            let served = [".js", ".css", ".html", ".svg"].iter().any(|end| name.ends_with(end));
            let response = get(&mut host, &format!("/{folder}{name}"));
            assert_eq!(code(&response), if served { "200" } else { "404" }, "{name}");
        }
    }
    assert_eq!(code(&get(&mut host, "/../Cargo.toml")), "404");
}

#[test]
fn a_foreign_host_or_origin_is_refused_on_every_path() {
    let mut host = start(r#"hosts: ["robot.test"]"#);
    for path in ["/", "/metrics", "/live"] {
        for headers in [
            "Host: other.test",
            "Host: 127.0.0.1.other.test:8717",
            "Host: 192.0.2.7",
            "Host: localhost:1\nOrigin: http://other.test",
            "Host: localhost:1\nOrigin: http://localhost:2",
            "Host: localhost:1\nOrigin: null",
        ] {
            let response =
                request(&mut host, &format!("GET {path} HTTP/1.1\n{headers}\n{UPGRADE}"));
            assert_eq!(code(&response), "403", "{path} {headers}");
        }
    }
    for own in ["robot.test:80", "[::1]:9", "127.0.0.1"] {
        let head = format!("GET / HTTP/1.1\nHost: {own}\nOrigin: http://{own}");
        assert_eq!(code(&request(&mut host, &head)), "200", "{own}");
    }
}

#[test]
fn a_token_is_needed_beyond_loopback_and_then_on_every_path() {
    let problems = TestHost::builder::<Web>(r#"(listen: "0.0.0.0:0")"#).problems();
    assert!(problems[0].message.contains("needs a `token`"));
    let mut host = start(r#"token: "s3cret""#);
    for path in ["/", "/main.js", "/metrics", "/live", "/?token=s3cre", "/?token="] {
        assert_eq!(code(&get(&mut host, path)), "401", "{path}");
    }
    let first = get(&mut host, "/?token=s3cret");
    let cookie = first.split_once("Set-Cookie: ").unwrap().1.split(';').next().unwrap();
    for proof in [format!("Cookie: a=b; {cookie}"), "Authorization: Bearer s3cret".to_owned()] {
        assert_eq!(
            code(&request(&mut host, &format!("GET / HTTP/1.1\nHost: localhost\n{proof}"))),
            "200"
        );
    }
}

#[test]
fn odd_requests_and_too_many_connections_are_refused() {
    let mut host = start("");
    let long = format!("GET / HTTP/1.1\nX: {}", "x".repeat(17_000));
    for (head, expected) in
        [("POST / HTTP/1.1", "405"), ("GET / HTTP/1.1", "400"), ("\u{1}", "400"), (&long, "431")]
    {
        assert_eq!(code(&request(&mut host, head)), expected);
    }
    let mut host = start("");
    let idle = Vec::from_iter((0..65).map(|_| TcpStream::connect(host.listen_address()).unwrap()));
    host.run_until(|host| host.counter("refused") == 1);
    host.swap().unwrap();
    assert_eq!((code(&get(&mut host, "/")), idle.len()), ("200", 65));
}

#[test]
fn metrics_and_health_follow_the_status() {
    let mut host = start("");
    assert!(get(&mut host, "/healthz").contains("is `broker.status` routed to `test.status`?"));
    let counters = vec![Counter { name: "a\"b\\\n".into(), count: 3 }];
    let arm = InstanceStatus {
        name: "arm".into(),
        state: "running".into(),
        counters,
        ..Default::default()
    };
    let route =
        RouteStatus { from: "a.x".into(), to: "b.y".into(), dropped: 2, ..Default::default() };
    let mut status =
        Status { uptime_ns: 1_500_000_000, plugins: vec![arm], routes: vec![route], stop: None };
    host.send("status", &status);
    assert_eq!(code(&get(&mut host, "/healthz")), "200");
    let metrics = get(&mut host, "/metrics");
    for line in [
        "broker_uptime_seconds 1.5",
        r#"broker_instance_events_total{name="arm",counter="a\"b\\\n"} 3"#,
        r#"broker_route_dropped_total{from="a.x",to="b.y"} 2"#,
        "# EOF",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} in {metrics}");
    }
    status.plugins[0].state = "failed".into();
    host.send("status", &status);
    let health = get(&mut host, "/healthz");
    assert!(code(&health) == "503" && health.ends_with("arm is failed\n"));
}

#[test]
fn metrics_show_the_stop_and_hold_no_control_character() {
    let mut host = start("");
    let counters = vec![Counter { name: "a\r\0\u{1b}[2J\u{85}".into(), count: 3 }];
    let plugins = vec![InstanceStatus { name: "arm".into(), counters, ..Default::default() }];
    let (by, reason) = ("web.stop".into(), "a\tperson".into());
    let stop = Stop { latched: true, by, reason, unix_time_ns: 2_500_000_000, blocked: 7 };
    host.send("status", &Status { plugins, stop: Some(stop), ..Default::default() });
    let response = get(&mut host, "/metrics");
    let (_, metrics) = response.split_once("\r\n\r\n").unwrap();
    assert!(!metrics.contains(|c: char| c.is_control() && c != '\n'), "{metrics:?}");
    for line in [
        "broker_stop_latched 1",
        r#"broker_stop_time_seconds{by="web.stop",reason="a\\u{9}person"} 2.5"#,
        "broker_stop_blocked_total 7",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} in {metrics}");
    }
    host.send("status", &Status::default());
    let metrics = get(&mut host, "/metrics");
    assert!(metrics.contains("\nbroker_stop_latched 0\n") && !metrics.contains("reason="));
}
