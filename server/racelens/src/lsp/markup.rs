//! A hover's Markdown, as a client can take it.

use tower_lsp_server::ls_types::{Hover, HoverContents, MarkupContent, MarkupKind, Range, Uri};

use super::uris::{Links, named_path};

/// Rewrites each link to a file, given its label and its address.
fn with_links(markdown: &str, rewrite: impl Fn(&str, &str) -> String) -> String {
    let (mut rest, mut text) = (markdown, String::new());
    while let Some(middle) = rest.find("`](file:")
        && let Some(start) = rest[..middle].rfind("[`")
        && let Some((address, after)) = rest[middle + 3..].split_once(')')
    {
        text += &rest[..start];
        text += &rewrite(&rest[start + 1..=middle], address);
        rest = after;
    }
    text + rest
}

/// With its links under the client's own paths.
pub(super) fn relinked(markdown: &str, links: &Links) -> String {
    with_links(markdown, |label, address| {
        let (file, line) = address.split_at(address.find('#').unwrap_or(address.len()));
        let named = file.parse::<Uri>().ok().and_then(|uri| links.uri(&named_path(&uri)?));
        format!("[{label}]({}{line})", named.as_ref().map_or(file, |uri| uri.as_str()))
    })
}

/// Without links, bold type or backquotes. Stars in code are the code's.
fn plain(markdown: &str) -> String {
    let unlinked = with_links(markdown, |label, _| label.to_owned());
    let pieces = unlinked.split('`').enumerate();
    pieces.map(|(position, piece)| if position % 2 == 0 { piece.replace("**", "") } else { piece.into() }).collect()
}

pub(super) fn hover(markdown: String, range: Option<Range>, is_plain: bool) -> Hover {
    let (kind, value) =
        if is_plain { (MarkupKind::PlainText, plain(&markdown)) } else { (MarkupKind::Markdown, markdown) };
    Hover { contents: HoverContents::Markup(MarkupContent { kind, value }), range }
}

#[cfg(test)]
mod tests {
    #[test]
    fn plain_text_keeps_the_stars_and_brackets_of_code() {
        let markdown = "**`**p`**\n\n- **Races** on `a[*]` at [`a.c:3`](file:///a.c#L3), [`b.c:4`](file:///b.c#L4)\n";
        assert_eq!(super::plain(markdown), "**p\n\n- Races on a[*] at a.c:3, b.c:4\n");
    }
}
