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

/// As `format!` with named arguments, each of which is [`Content`]. `concat!` keeps the template from capturing any other.
macro_rules! html {
    (@value $name:ident) => { $name };
    (@value $name:ident $value:expr) => { $value };
    ($template:literal $(, $name:ident $(= $value:expr)?)* $(,)?) => {
        $crate::cli::linux::web::html::Html(format!(
            concat!($template),
            $($name = $crate::cli::linux::web::html::Content::markup(&html!(@value $name $($value)?))),*
        ))
    };
}
pub(super) use html;

/// The markup for each item, joined. An `Option` has one item or none.
pub fn each<T>(items: impl IntoIterator<Item = T>, markup: impl FnMut(T) -> Html) -> Html {
    items.into_iter().map(markup).collect()
}

/// A part of the page under a heading. `body` is any content.
pub fn section(id: &str, title: &str, body: Html) -> Html {
    html!(
        "<section id='{id}' aria-labelledby='{id}-title'><h2 id='{id}-title'>{title}</h2>{body}</section>",
        id,
        title,
        body
    )
}

/// A line in place of what there is none of.
pub fn nothing(line: &str) -> Html {
    html!("<p class='card quiet'>{line}</p>", line)
}

/// A bar of parts end to end, each with its class and its share of the whole. The text beside it must say the same.
pub fn bar<'a>(parts: impl IntoIterator<Item = (&'a str, f64)>) -> Html {
    let mut end = 0.0;
    let parts = each(parts, |(class, share)| {
        let start = end;
        end = (start + share.max(0.0)).min(1.0);
        let (x, width) = (percent(start), percent(end - start));
        html!("<rect class='{class}' x='{x}' width='{width}' height='100%'/>", class, x, width)
    });
    html!("<svg class='bar' aria-hidden='true'>{parts}</svg>", parts)
}

/// A share as a length.
pub fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}
