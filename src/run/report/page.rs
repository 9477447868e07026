//! One self-contained HTML page. All text enters through [`escape`].

use std::path::Path;

use super::figure::Figure;
use crate::Result;
use crate::run::files::{Batch, create_folder};
use crate::run::text::file_name;

pub struct Page {
    title: String,
    body: String,
    /// Each figure's name and SVG.
    figures: Vec<(String, String)>,
}

impl Page {
    pub fn new(title: &str) -> Self {
        let mut page = Self {
            title: escape(title),
            body: String::new(),
            figures: Vec::new(),
        };
        page.element("h1", "", title);
        page
    }

    fn element(&mut self, tag: &'static str, class: &'static str, text: &str) {
        self.body += &format!("<{tag} class=\"{class}\">{}</{tag}>\n", escape(text));
    }

    pub fn heading(&mut self, text: &str) {
        self.element("h2", "", text);
    }

    pub fn note(&mut self, text: &str) {
        self.element("p", "note", text);
    }

    /// Text with its own layout, whose paragraphs flow into columns.
    pub fn preformatted(&mut self, text: &str) {
        self.body += "<div class=\"listing\">\n";
        for paragraph in text.trim_end().split("\n\n") {
            self.element("pre", "", paragraph);
        }
        self.body += "</div>\n";
    }

    /// The verdict, in green if all is well.
    pub fn verdict(&mut self, is_good: bool, text: &str) {
        let class = if is_good { "good" } else { "warning" };
        self.element("p", class, text);
    }

    /// Key numbers, each under its label.
    pub fn facts(&mut self, facts: &[(String, String)]) {
        self.body += "<dl>\n";
        for (label, value) in facts {
            self.body += "<div>";
            self.element("dt", "", label);
            self.element("dd", "", value);
            self.body += "</div>\n";
        }
        self.body += "</dl>\n";
    }

    /// A table whose first row is its header. One with no other row is left out.
    pub fn table(&mut self, rows: &[Vec<String>]) {
        if rows.len() < 2 {
            return;
        }
        self.body += "<div class=\"table\"><table>\n";
        for (index, row) in rows.iter().enumerate() {
            self.body += "<tr>";
            for cell in row {
                self.element(if index == 0 { "th" } else { "td" }, "", cell);
            }
            self.body += "</tr>\n";
        }
        self.body += "</table></div>\n";
    }

    /// A section of those figures that show anything. One with none is left out.
    pub fn figures(&mut self, heading: &str, figures: Vec<Figure>) {
        if figures.iter().all(Figure::is_empty) {
            return;
        }
        self.heading(heading);
        self.body += "<div class=\"figures\">\n";
        for figure in figures.into_iter().filter(|figure| !figure.is_empty()) {
            let svg = figure.to_svg();
            self.body += &svg;
            self.figures.push((figure.name, svg));
        }
        self.body += "</div>\n";
    }

    pub fn to_html(&self) -> String {
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" \
             content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{}</title>\n<style>\n{}</style>\n</head>\n<body>\n{}\
             <footer>mvbsde {}</footer>\n</body>\n</html>\n",
            self.title,
            include_str!("style.css"),
            self.body,
            env!("CARGO_PKG_VERSION"),
        )
    }

    /// Writes each figure to `folder` as an SVG file, and returns how many there are.
    pub fn write_figures(&self, folder: &Path) -> Result<usize> {
        create_folder(folder)?;
        let mut batch = Batch::default();
        let mut taken = std::collections::HashSet::new();
        for (name, svg) in &self.figures {
            let mut name = file_name(name);
            // Variables may differ only in case, which some file systems ignore.
            while !taken.insert(name.to_lowercase()) {
                name.push('_');
            }
            batch.write(&format!("{name}.svg"), svg.as_str());
        }
        batch.commit(folder)?;
        Ok(self.figures.len())
    }
}

fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}
