//! Tables and paragraphs for a terminal.

use textwrap::core::display_width;

const WIDTH: usize = 100;

/// Names and saved results come from users, and must not drive the terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}

/// `label` and the text, wrapped under itself, ending in a new line.
pub fn paragraph(label: &str, text: &str) -> String {
    let indent = " ".repeat(label.len());
    let options = textwrap::Options::new(WIDTH).initial_indent(label).subsequent_indent(&indent);
    textwrap::fill(&printable(text), options.word_splitter(textwrap::WordSplitter::NoHyphenation))
        + "\n"
}

/// A column's heading, and how to get its cell from a row.
pub type Column<'a, R> = (&'a str, &'a dyn Fn(&R) -> String);

/// The first `left` columns are aligned left, the others right.
pub fn table<R>(left: usize, columns: &[Column<R>], rows: impl IntoIterator<Item = R>) -> String {
    let mut lines: Vec<Vec<String>> =
        vec![columns.iter().map(|(heading, _)| (*heading).into()).collect()];
    lines.extend(
        rows.into_iter()
            .map(|row| columns.iter().map(|(_, cell)| printable(&cell(&row))).collect()),
    );
    let width =
        |column: usize| lines.iter().map(|line| display_width(&line[column])).max().unwrap_or(0);
    let widths: Vec<_> = (0..columns.len()).map(width).collect();

    let mut text = String::new();
    for line in &lines {
        let pad = |(column, cell): (usize, &String)| {
            let padding = " ".repeat(widths[column] - display_width(cell));
            if column < left { format!("{cell}{padding}") } else { format!("{padding}{cell}") }
        };
        text += line.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end();
        text.push('\n');
    }
    text
}

pub fn percent(fraction: f64) -> String {
    format!("{:.1}%", 100.0 * fraction)
}
