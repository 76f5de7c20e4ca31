//! XML-RPC, with the kinds of value that ROS's master and node APIs use.

use std::fmt;

use roxmltree::{Document, Node, ParsingOptions};

/// Also bounds how deep the parser goes.
const MAX_NODES: u32 = 1500;

/// A parameter or a result.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// An `int`, an `i4` or a `boolean`.
    Int(i64),
    /// A string, or the text of any other scalar.
    Text(String),
    /// An array, or the values of a struct.
    List(Vec<Value>),
}

impl Value {
    /// The text, or nothing.
    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    /// The elements, or none.
    pub fn list(&self) -> &[Value] {
        if let Self::List(list) = self { list } else { &[] }
    }

    /// A list of strings.
    pub fn texts<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        Self::List(texts.into_iter().map(Self::from).collect())
    }

    fn read(value: Node) -> Result<Self, String> {
        // A value with no type is a string.
        let Some(typed) = value.first_element_child() else {
            return Ok(value.text().unwrap_or_default().into());
        };
        let text = typed.text().unwrap_or_default();
        match typed.tag_name().name() {
            "int" | "i4" | "i8" | "boolean" => {
                text.trim().parse().map(Self::Int).map_err(|_| format!("`{text}` is no integer"))
            }
            "array" | "struct" => values_below(typed).map(Self::List),
            _ => Ok(text.into()),
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(number) => write!(f, "<value><i4>{number}</i4></value>"),
            Self::Text(text) => {
                let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
                write!(f, "<value><string>{text}</string></value>")
            }
            Self::List(list) => {
                f.write_str("<value><array><data>")?;
                list.iter().try_for_each(|value| value.fmt(f))?;
                f.write_str("</data></array></value>")
            }
        }
    }
}

/// The grandchildren that are values: `params/param/value`, `array/data/value` or `struct/member/value`.
fn values_below(node: Node) -> Result<Vec<Value>, String> {
    let grandchildren = node.children().flat_map(|child| child.children());
    grandchildren.filter(|node| node.has_tag_name("value")).map(Value::read).collect()
}

/// The text of a call.
pub fn call(method: &str, parameters: &[Value]) -> String {
    let parameters: String =
        parameters.iter().map(|value| format!("<param>{value}</param>")).collect();
    format!(
        "<?xml version=\"1.0\"?>\n<methodCall><methodName>{method}</methodName><params>{parameters}</params></methodCall>"
    )
}

/// The text of a response in ROS's form: 1 and a value, or -1 and why not.
pub fn response(result: Result<Value, String>) -> String {
    let triple = Value::List(match result {
        Ok(value) => vec![Value::Int(1), "".into(), value],
        Err(why) => vec![Value::Int(-1), Value::Text(why), Value::Int(0)],
    });
    format!(
        "<?xml version=\"1.0\"?>\n<methodResponse><params><param>{triple}</param></params></methodResponse>"
    )
}

/// The method and the parameters of a call. A response reads as one with no method.
pub fn parse_call(body: &[u8]) -> Result<(String, Vec<Value>), String> {
    let text = String::from_utf8_lossy(body);
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(&text, options)
        .map_err(|error| format!("its XML is broken: {error}"))?;
    let part = |name| document.root_element().children().find(|node| node.has_tag_name(name));
    let method = part("methodName").and_then(|node| node.text()).unwrap_or_default();
    Ok((method.trim().into(), part("params").map_or(Ok(Vec::new()), values_below)?))
}

/// The inner error is the other side's refusal, the outer one a response that is none of ROS's.
pub fn parse_response(body: &[u8]) -> Result<Result<Value, String>, String> {
    match parse_call(body)?.1.first().map_or(&[][..], Value::list) {
        [Value::Int(1), _, value] => Ok(Ok(value.clone())),
        [Value::Int(_), why, _] => Ok(Err(why.text().into())),
        _ => Err("it answered with a fault, or not as ROS does".into()),
    }
}
