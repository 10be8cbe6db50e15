//! A widget as a resource.

use serde_json::{Value, json};

use crate::auth::policy::WidgetUri;

/// Its entry in `resources/list`.
pub fn widget_listing(widget: &Widget) -> Value {
    let mut entry = described(widget, &widget.at.uri);
    entry["name"] = json!(widget.at.name);
    if let Some(description) = &widget.description {
        entry["description"] = json!(description);
    }
    entry
}

/// The result of reading it. `uri` is the one that was asked for, by which the host finds it again.
pub fn read(widget: &Widget, uri: &str) -> Value {
    let mut content = described(widget, uri);
    content["text"] = json!(widget.html);
    json!({ "contents": [content] })
}

fn described(widget: &Widget, uri: &str) -> Value {
    let mut entry = json!({ "uri": uri, "mimeType": widget.mime_type });
    if widget.meta != json!({}) {
        entry["_meta"] = widget.meta.clone();
    }
    entry
}

pub struct Widget {
    pub at: WidgetUri,
    pub html: String,
    pub mime_type: String,
    pub description: Option<String>,
    /// For the list entry and the content alike.
    pub meta: Value,
}
