//! Arguments that `x-mcp-header` in a tool's schema mirrors into `Mcp-Param-*` headers. A balancer
//! may route on those, so the server that runs the tool must refuse any that the body contradicts.

use http::HeaderMap;
use serde_json::Value;

use super::header;
use super::json::Object;

/// The first header that disagrees with `holder`, an object that `schema` describes.
pub fn mismatch(schema: &Value, holder: &Object<'_>, headers: &HeaderMap) -> Option<String> {
    schema["properties"].as_object()?.iter().find_map(|(property, schema)| {
        let Some(name) = schema["x-mcp-header"].as_str() else {
            return schema
                .get("properties")
                .and_then(|_| mismatch(schema, &holder.object(property).unwrap_or_default(), headers));
        };
        let name = format!("Mcp-Param-{name}");
        let mut sent = headers.get_all(&name).into_iter();
        let fits = match (holder.get(property).filter(|value| *value != "null"), sent.next(), sent.next()) {
            (None, None, _) => true,
            (Some(value), Some(sent), None) => header::mirrors(sent, value),
            _ => false,
        };
        (!fits).then_some(name)
    })
}
