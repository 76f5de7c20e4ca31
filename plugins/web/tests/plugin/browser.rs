use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use plugin_web::Web;
use robot_broker_testing::TestHost;
use serde_json::{Value, json};
use tungstenite::WebSocket;

pub fn start(settings: &str) -> TestHost {
    TestHost::start::<Web>(&format!(r#"(listen: "127.0.0.1:0", {settings})"#)).unwrap()
}

/// Runs the instance while `client` blocks on a new connection.
fn connect<T: Send>(host: &mut TestHost, client: impl FnOnce(TcpStream) -> T + Send) -> T {
    let stream = TcpStream::connect(host.listen_address()).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| client(stream));
        host.run_until(|_| thread.is_finished());
        thread.join().unwrap()
    })
}

/// The whole response to `head`, whose lines end in `\n`.
pub fn request(host: &mut TestHost, head: &str) -> String {
    connect(host, |mut stream| {
        stream.write_all(format!("{head}\n\n").replace('\n', "\r\n").as_bytes()).unwrap();
        let mut response = Vec::new();
        // A request that was not read to its end is reset after the response.
        let _ = stream.read_to_end(&mut response);
        String::from_utf8(response).unwrap()
    })
}

pub fn get(host: &mut TestHost, path: &str) -> String {
    request(host, &format!("GET {path} HTTP/1.1\nHost: localhost"))
}

pub struct Page(pub WebSocket<TcpStream>);

impl Page {
    pub fn open(host: &mut TestHost) -> Self {
        let page =
            Self(connect(host, |s| tungstenite::client("ws://localhost/live", s).unwrap().0));
        // It asks for the blackboard's names once it knows of a page.
        host.run_until(|host| host.published("list") > 0);
        page
    }

    pub fn send(&mut self, command: Value) {
        self.0.send(command.to_string().into()).unwrap();
    }

    pub fn update(&mut self) -> Value {
        serde_json::from_str(self.0.read().unwrap().to_text().unwrap()).unwrap()
    }

    /// The first update of which `holds` is true.
    pub fn find(&mut self, host: &mut TestHost, holds: impl Fn(&Value) -> bool) -> Value {
        let mut update = Value::Null;
        host.run_until(|host| {
            host.advance(Duration::from_millis(50));
            update = self.update();
            holds(&update)
        });
        update
    }

    /// Holds the joystick, as a page does, until the instance has published a velocity.
    pub fn drive(&mut self, host: &mut TestHost, x: f64, y: f64) {
        let (published, mut stale) = (host.published("cmd_vel"), None);
        host.run_until(|host| {
            if stale.replace(host.counter("stale_commands")) != stale {
                let seen = self.update()["tick"].take();
                self.send(json!({"drive": {"x": x, "y": y, "seen": seen}}));
            }
            host.published("cmd_vel") > published
        });
    }
}
