//! Bounds what JSON grows to when it is parsed: two bytes of text can become a hundred in memory.

/// The most values that one message or request may hold. Lists, objects and fields weigh more.
pub const MAX_VALUES: usize = 1 << 21;
/// What a list or an object weighs, and what a field does beside its value.
const CONTAINER: usize = 4;
const FIELD: usize = 2;

/// Refuses JSON that holds more than [`MAX_VALUES`]. It allocates nothing, and checks no syntax.
pub fn check_json_size(text: &[u8]) -> Result<(), String> {
    if text.len() * CONTAINER <= MAX_VALUES {
        return Ok(());
    }
    let (mut weight, mut in_string, mut escaped) = (0, false, false);
    for byte in text {
        match (byte, in_string) {
            _ if std::mem::take(&mut escaped) => {}
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => escaped = true,
            (b',', false) => weight += 1,
            (b':', false) => weight += FIELD,
            (b'[' | b'{', false) => weight += CONTAINER,
            _ => {}
        }
    }
    if weight <= MAX_VALUES { Ok(()) } else { Err(too_many_values()) }
}

/// What to say of a message that is past [`MAX_VALUES`].
pub fn too_many_values() -> String {
    format!("it is past the limit of {MAX_VALUES} values; put bulk data in a `bytes` field")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_outside_strings_counts() {
        let numbers = |count| format!("[{}0]", "0,".repeat(count));
        assert!(check_json_size(numbers(MAX_VALUES - 4).as_bytes()).is_ok());
        assert!(check_json_size(numbers(MAX_VALUES).as_bytes()).is_err());
        assert!(check_json_size(format!(r#""\"{}""#, numbers(MAX_VALUES)).as_bytes()).is_ok());
        assert!(check_json_size(format!(r#"["\\",{}]"#, numbers(MAX_VALUES)).as_bytes()).is_err());
    }
}
