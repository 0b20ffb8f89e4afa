//! Keeps what a client or a file has said as text, wherever it is printed.

/// Whether a letter would act on a terminal, reorder its line, or spoil an XML file.
fn acts(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

fn replace(text: &str, needs: impl Fn(char) -> bool, escape: impl Fn(char) -> String) -> String {
    text.chars().map(|letter| if needs(letter) { escape(letter) } else { letter.into() }).collect()
}

/// One line, for a terminal.
pub fn printable(text: &str) -> String {
    replace(text, acts, |letter| letter.escape_default().to_string())
}

/// The same, for an SVG.
pub fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// JSON that is safe for a terminal too. The format itself escapes only the first 32 of the control letters.
pub fn json(value: &impl serde::Serialize) -> serde_json::Result<String> {
    let text = serde_json::to_string_pretty(value)? + "\n";
    Ok(replace(&text, |letter| letter != '\n' && acts(letter), |letter| format!("\\u{:04x}", u32::from(letter))))
}

/// Rows in columns, each line indented by two spaces.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> =
        [headings.map(str::to_owned)].into_iter().chain(rows).map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        // Not with `{:width$}`, which panics from 65,536 on.
        let padded = |(cell, width): (&String, usize)| format!("  {cell}{}", " ".repeat(width - cell.chars().count()));
        row.iter().zip(widths).map(padded).collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_letters_that_act_are_escaped() {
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
