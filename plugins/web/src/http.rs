//! One request and its response. A connection serves no second one.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

const MAX_HEAD_BYTES: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(5);
/// Nothing is loaded from elsewhere, and no other site may frame the joystick.
const POLICY: &str = "Content-Security-Policy: default-src 'self'; frame-ancestors 'none'\r\n\
    X-Content-Type-Options: nosniff\r\nReferrer-Policy: no-referrer\r\nCache-Control: no-store\r\n";

pub(crate) const TEXT: &str = "text/plain; charset=utf-8";

/// A status line, and what to tell the user.
pub(crate) type Refusal = (&'static str, &'static str);

pub(crate) struct Request {
    pub path: String,
    pub query: String,
    headers: Vec<(String, String)>,
}

impl Request {
    /// Reads the head of a GET request.
    pub fn read(mut stream: &TcpStream) -> Result<Self, Refusal> {
        let (mut buffer, mut length) = (vec![0; MAX_HEAD_BYTES], 0);
        let deadline = Instant::now() + PATIENCE;
        while length < buffer.len() {
            let left = deadline.saturating_duration_since(Instant::now());
            let read = stream
                .set_read_timeout(Some(left))
                .and_then(|()| stream.read(&mut buffer[length..]));
            length +=
                read.ok().filter(|read| *read > 0).ok_or(("408 Request Timeout", "too slow"))?;
            if let Some(request) = Self::parse(&buffer[..length])? {
                return Ok(request);
            }
        }
        Err(("431 Request Header Fields Too Large", "a request has at most 16 KiB"))
    }

    fn parse(bytes: &[u8]) -> Result<Option<Self>, Refusal> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Request::new(&mut headers);
        if head.parse(bytes).map_err(|_| ("400 Bad Request", "that is not HTTP"))?.is_partial() {
            return Ok(None);
        }
        if head.method != Some("GET") {
            return Err(("405 Method Not Allowed", "only GET is served"));
        }
        let target = head.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let headers = head.headers.iter().map(|header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).into_owned())
        });
        Ok(Some(Self {
            path: path.to_owned(),
            query: query.to_owned(),
            headers: headers.collect(),
        }))
    }

    /// Every value of a header, whose name is given in lower case.
    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers.iter().filter(move |(known, _)| known == name).map(|(_, value)| value.trim())
    }
}

/// `extra` holds whole header lines.
pub(crate) fn respond(
    mut stream: &TcpStream,
    status: &str,
    content_type: &str,
    extra: &str,
    body: &str,
) -> io::Result<()> {
    stream.set_write_timeout(Some(PATIENCE))?;
    let length = body.len();
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\n\
         Connection: close\r\n{POLICY}{extra}\r\n{body}"
    );
    stream.write_all(response.as_bytes())
}
