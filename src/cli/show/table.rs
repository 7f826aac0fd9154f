//! Columns that line up, whatever script the names are in.

use std::fmt;

use anstyle::Style;
use unicode_width::UnicodeWidthStr;

use super::text::{BOLD, printable};

pub struct Cell {
    text: String,
    style: Style,
}

impl Cell {
    pub fn styled(text: &str, style: Style) -> Self {
        Self { text: printable(text), style }
    }

    pub fn plain(text: impl fmt::Display) -> Self {
        Self::styled(&text.to_string(), Style::new())
    }

    fn padding(&self, width: usize) -> String {
        " ".repeat(width.saturating_sub(self.text.width()))
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let padding = self.padding(f.width().unwrap_or(0));
        write!(f, "{0}{1}{0:#}{padding}", self.style, self.text)
    }
}

pub struct Table {
    to_the_right: Vec<bool>,
    rows: Vec<Vec<Cell>>,
}

impl Table {
    /// `heads` are separated by spaces. One that starts with `>` heads a column of figures.
    pub fn new(heads: &str) -> Self {
        let head = |head: &str| Cell::styled(head.trim_start_matches('>'), BOLD);
        Self {
            to_the_right: heads.split(' ').map(|head| head.starts_with('>')).collect(),
            rows: vec![heads.split(' ').map(head).collect()],
        }
    }

    pub fn row(&mut self, name: &str, state: Cell, rest: impl IntoIterator<Item = String>) {
        let rest = rest.into_iter().map(Cell::plain);
        self.rows.push([Cell::plain(name), state].into_iter().chain(rest).collect());
    }

    pub fn lines(&self) -> Vec<String> {
        let widest = |column: usize| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells.map(|cell| cell.text.width()).max().unwrap_or(0)
        };
        let widths: Vec<usize> = (0..self.to_the_right.len()).map(widest).collect();
        let line = |row: &Vec<Cell>| {
            let columns = row.iter().zip(&widths).zip(&self.to_the_right);
            let cells = columns.map(|((cell, &width), &right)| match right {
                true => format!("{}{cell}  ", cell.padding(width)),
                false => format!("{cell:width$}  "),
            });
            cells.collect::<String>().trim_end().to_owned()
        };
        self.rows.iter().map(line).collect()
    }
}
