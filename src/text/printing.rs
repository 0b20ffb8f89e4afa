//! Escapes text from clients and files, so that it cannot act on the terminal or file that it is printed to.

/// Whether a character would control a terminal, break or reorder its line (bidi controls), or make XML invalid.
fn needs_escape(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

fn replace(text: &str, needs: impl Fn(char) -> bool, escape: impl Fn(char) -> String) -> String {
    text.chars().map(|character| if needs(character) { escape(character) } else { character.into() }).collect()
}

/// Escapes text for a terminal. The result is one line.
pub fn printable(text: &str) -> String {
    replace(text, needs_escape, |character| character.escape_default().to_string())
}

/// Escapes text for an SVG.
pub fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// JSON that is safe for a terminal too. JSON itself requires escapes only for U+0000 to U+001F.
pub fn json(value: &impl serde::Serialize) -> serde_json::Result<String> {
    let text = serde_json::to_string_pretty(value)? + "\n";
    let needs = |character| character != '\n' && needs_escape(character);
    Ok(replace(&text, needs, |character| format!("\\u{:04x}", u32::from(character))))
}

/// Rows in columns, each line indented by two spaces.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    grid(&headings, rows.into_iter().map(Vec::from))
}

/// As [`table`], for a number of columns that is not known beforehand. Each row must have that many.
pub fn grid(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let headings = headings.iter().map(|&heading| heading.to_owned()).collect();
    let escaped = |row: Vec<String>| row.iter().map(|cell| printable(cell)).collect();
    let rows: Vec<Vec<String>> = [headings].into_iter().chain(rows).map(escaped).collect();
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows[0].len()).map(widest).collect();
    let line = |row: &Vec<String>| {
        // Not with `{:width$}`, which panics for a width of 65,536 or more.
        let padded = |(cell, width): (&String, usize)| format!("  {cell}{}", " ".repeat(width - cell.chars().count()));
        row.iter().zip(widths.iter().copied()).map(padded).collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unsafe_characters_are_escaped() {
        let title = "हिंदी \"<a>\"\n\x1b\u{9b}\u{202e}";
        assert_eq!(printable(title), r#"हिंदी "<a>"\n\u{1b}\u{9b}\u{202e}"#);
        assert_eq!(escape("<a>&\u{ffff}"), r"&lt;a&gt;&amp;\u{ffff}");
        assert_eq!(json(&title).unwrap().trim_end(), r#""हिंदी \"<a>\"\n\u001b\u009b\u202e""#);
    }

    #[test]
    fn a_cell_may_be_of_any_length() {
        assert_eq!(table(["A", "B"], [["a".repeat(70_000), "b".into()]]).len(), 2 * 70_006);
    }
}
