//! Turns the JSON Schema of a plugin's config into rows, in the words of RON.

use serde_json::Value;

/// A schema may refer to itself.
const MAX_DEPTH: usize = 6;
const MAX_ROWS: usize = 1000;

/// The path, type, default and meaning of every setting.
pub(crate) fn rows(root: &Value) -> Vec<[String; 4]> {
    let mut reader = Reader { root, rows: Vec::new() };
    reader.children(root, "", 0);
    reader.rows
}

struct Reader<'a> {
    root: &'a Value,
    rows: Vec<[String; 4]>,
}

impl<'a> Reader<'a> {
    fn resolve(&self, schema: &'a Value) -> &'a Value {
        let target =
            schema["$ref"].as_str().and_then(|path| self.root.pointer(path.strip_prefix('#')?));
        target.unwrap_or(schema)
    }

    /// Its alternatives, without the null of an optional setting.
    fn alternatives(&self, schema: &'a Value) -> impl Iterator<Item = &'a Value> + use<'a> {
        let lists = ["anyOf", "oneOf"].into_iter().filter_map(|key| schema[key].as_array());
        lists.flatten().filter(|choice| choice["type"] != "null")
    }

    fn children(&mut self, schema: &'a Value, path: &str, depth: usize) {
        if depth > MAX_DEPTH || self.rows.len() > MAX_ROWS {
            return;
        }
        let schema = self.resolve(schema);
        for (name, child) in schema["properties"].as_object().into_iter().flatten() {
            let path = format!("{path}{}{name}", if path.is_empty() { "" } else { "." });
            let required =
                schema["required"].as_array().is_some_and(|all| all.iter().any(|n| n == name));
            let kind = self.kind(child, 0);
            let default = match &child["default"] {
                _ if required => "(required)".to_owned(),
                Value::Null => "(none)".to_owned(),
                Value::String(variant) if !kind.contains("text") => variant.clone(),
                // As an `f32` it would show as 0.07999999821186066.
                Value::Number(number) if child["format"] == "float" => {
                    format!("{:?}", number.as_f64().unwrap_or_default() as f32)
                }
                other => other.to_string(),
            };
            let meaning =
                child["description"].as_str().or(self.resolve(child)["description"].as_str());
            self.rows.push([
                path.clone(),
                kind,
                default,
                meaning.unwrap_or_default().replace('\n', " "),
            ]);
            self.children(child, &path, depth + 1);
        }
        for (key, step) in [("items", "[]"), ("additionalProperties", ".NAME")] {
            if schema[key].is_object() {
                self.children(&schema[key], &format!("{path}{step}"), depth + 1);
            }
        }
        self.alternatives(schema).for_each(|choice| self.children(choice, path, depth + 1));
    }

    fn kind(&self, schema: &'a Value, depth: usize) -> String {
        let schema = self.resolve(schema);
        let words = |value: &Value| value.as_str().map_or(value.to_string(), str::to_owned);
        let inner = |key: &str| self.kind(&schema[key], depth + 1);
        if depth > MAX_DEPTH {
            return "…".to_owned();
        } else if let Some(only) = schema.get("const") {
            return words(only);
        } else if let Some(choices) = schema["enum"].as_array() {
            return choices.iter().map(words).collect::<Vec<_>>().join(" | ");
        }
        let choices = self.alternatives(schema).map(|choice| {
            // An enum's variant with data is an object with that one property.
            match choice["required"].as_array().map(Vec::as_slice) {
                Some([variant]) => format!("{}(…)", words(variant)),
                _ => self.kind(choice, depth + 1),
            }
        });
        let choices: Vec<String> = choices.collect();
        match schema["type"].as_str().or(schema["type"][0].as_str()) {
            _ if !choices.is_empty() => choices.join(" | "),
            Some("array") if schema["items"].is_object() => format!("[{}]", inner("items")),
            Some("object") if schema["additionalProperties"].is_object() => {
                format!("{{\"NAME\": {}}}", inner("additionalProperties"))
            }
            Some("object" | "array") => "(…)".to_owned(),
            Some("string") => "text".to_owned(),
            Some("boolean") => "bool".to_owned(),
            other => other.unwrap_or("any").to_owned(),
        }
    }
}
