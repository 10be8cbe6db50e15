//! Where every operation of a document is, chosen or not.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::document::Document;
use super::node::Node;
use super::operation::Operations;
use super::servers;
use super::settings::Settings;
use crate::backends::rest::Paths;

/// Of the paths of all servers together.
const MAX_ROOTS: usize = 4 * 1024 * 1024;

pub fn all_paths(
    document: &Document,
    operations: &Operations<'_>,
    settings: &Settings<'_>,
) -> Result<Arc<[Paths]>, String> {
    let known = operations.all.iter().map(|it| (servers::own(it), Some(it.method.clone()), it.path));
    let unknown = operations.unreadable.iter().map(|(path, _)| (None, None, *path));
    let (mut groups, mut room) = (HashMap::new(), MAX_ROOTS);
    for (own, method, path) in known.chain(unknown) {
        let group = match groups.entry(own.map(Node::identity)) {
            Entry::Occupied(group) => group.into_mut(),
            Entry::Vacant(place) => {
                let roots = servers::roots(document, own, settings, &mut room);
                place.insert(Paths::below(&roots.ok_or("its servers' paths come to more than 4 MiB")?))
            }
        };
        group.add(method, path);
    }
    Ok(groups.into_values().collect())
}
