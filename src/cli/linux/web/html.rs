//! Markup, into which any other value goes as text.

use std::fmt::Display;

#[derive(Clone, Default)]
pub struct Html(pub String);

/// What can be put into markup, between tags or in a quoted attribute.
pub trait Content {
    fn markup(&self) -> String;
}

impl Content for Html {
    fn markup(&self) -> String {
        self.0.clone()
    }
}

impl<T: Display> Content for T {
    fn markup(&self) -> String {
        let text = self.to_string().replace('&', "&amp;");
        text.replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
    }
}

impl FromIterator<Self> for Html {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

/// Joins literals, which are markup, and values in parentheses, each of which is [`Content`].
macro_rules! html {
    (@part ($value:expr)) => { &$crate::cli::linux::web::html::Content::markup(&$value) };
    (@part $markup:literal) => { $markup };
    ($($part:tt)+) => { $crate::cli::linux::web::html::Html(String::new() $(+ html!(@part $part))+) };
}
pub(super) use html;

/// The markup for each item, joined. An `Option` has one item or none.
pub fn each<T>(items: impl IntoIterator<Item = T>, markup: impl FnMut(T) -> Html) -> Html {
    items.into_iter().map(markup).collect()
}

/// A part of the page under a heading, or nothing if it has no body.
pub fn section(id: &str, title: &str, body: Html) -> Html {
    if body.0.is_empty() {
        return body;
    }
    html! {
        "<section id='" (id) "' aria-labelledby='" (id) "-title'>"
        "<h2 id='" (id) "-title'>" (title) "</h2>" (body) "</section>"
    }
}

/// A link's card, with a remark beside its name.
pub fn card(class: &str, link: &str, remark: Html, body: Html) -> Html {
    html! {
        "<article class='card " (class) "'>"
        "<header><h3><bdi>" (link) "</bdi></h3>" (remark) "</header>" (body) "</article>"
    }
}

/// An element of a class, or nothing if it has no content.
pub fn element(tag: &'static str, class: &str, content: impl Content) -> Html {
    let content = Html(content.markup());
    if content.0.is_empty() {
        return content;
    }
    html! { "<" (tag) " class='" (class) "'>" (content) "</" (tag) ">" }
}

pub fn quiet(text: impl Content) -> Html {
    element("span", "quiet", text)
}

/// A line in place of what there is none of.
pub fn nothing(line: &str) -> Html {
    element("p", "card quiet", line)
}

/// A bar of parts end to end, each with its class and its share of the whole. The text beside it must say the same.
pub fn bar(parts: impl IntoIterator<Item = (impl Display, f64)>) -> Html {
    let mut end = 0.0;
    let parts = each(parts, |(class, share)| {
        let start = end;
        end = (start + share.max(0.0)).min(1.0);
        let (x, width) = (percent(start), percent(end - start));
        html! { "<rect class='" (class) "' x='" (x) "' width='" (width) "' height='100%'/>" }
    });
    html! { "<svg class='bar' aria-hidden='true'>" (parts) "</svg>" }
}

/// A share as a length.
pub fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}
