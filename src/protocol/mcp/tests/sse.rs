use bytes::Bytes;
use proptest::prelude::*;

use super::seeded;
use crate::protocol::mcp::sse::{Event, Framer, HEARTBEAT, Piece};

/// What a client dispatches: each event's data, and its other fields in order.
fn dispatched(stream: &[u8]) -> Vec<(String, Vec<String>)> {
    let text = String::from_utf8_lossy(stream).replace("\r\n", "\n").replace('\r', "\n");
    let (mut events, mut data, mut others) = (Vec::new(), Vec::new(), Vec::new());
    let whole_lines = text.strip_prefix('\u{feff}').unwrap_or(&text).split_inclusive('\n');
    for line in whole_lines.filter_map(|line| line.strip_suffix('\n')) {
        match line.split_once(':').unwrap_or((line, "")) {
            _ if line.is_empty() && data.len() + others.len() > 0 => {
                events.push((std::mem::take(&mut data).join("\n"), std::mem::take(&mut others)));
            }
            ("", _) => {}
            ("data", value) => data.push(value.strip_prefix(' ').unwrap_or(value)),
            _ => others.push(line.to_owned()),
        }
    }
    events
}

/// A stream with every kind of line and line ending, cut at any bytes.
fn chunks() -> impl Strategy<Value = Vec<Bytes>> {
    let stream =
        "\u{feff}?((data: ?[xé:]{0,3}|data|id: 1|retry: 5|event: e|datax: y|: c|||)(\n|\r|\r\n)){0,14}(data: x)?";
    (stream, prop::collection::vec(1..12_usize, 1..8)).prop_map(|(stream, sizes)| {
        let mut rest = Bytes::from(stream);
        sizes
            .iter()
            .cycle()
            .map_while(|size| (!rest.is_empty()).then(|| rest.split_to(rest.len().min(*size))))
            .collect()
    })
}

fn relay(chunks: &[Bytes], mut change: impl FnMut(Event) -> Event) -> Vec<u8> {
    let (mut framer, mut sent) = (Framer::new(1024), Vec::new());
    for chunk in chunks {
        framer.push(chunk.clone());
        while let Some(Piece::Event(event)) = framer.next_piece() {
            sent.extend(change(event).into_bytes());
        }
    }
    sent.extend(framer.rest().map(Event::into_bytes).unwrap_or_default());
    sent
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn an_unchanged_stream_is_relayed_byte_for_byte(chunks in chunks()) {
        prop_assert_eq!(relay(&chunks, |event| event), chunks.concat());
    }

    #[test]
    fn rewriting_changes_the_data_of_each_event_and_nothing_else(chunks in chunks()) {
        let wrap = |data: &str| if data.contains('x') { format!("<{data}>") } else { data.to_owned() };
        let sent = relay(&chunks, |event| match event.data().into_owned() {
            data if data.contains('x') => event.with_data(&wrap(&data)),
            _ => event,
        });
        let expected: Vec<_> = dispatched(&chunks.concat()).into_iter().map(|(data, rest)| (wrap(&data), rest)).collect();
        prop_assert_eq!(dispatched(&sent), expected);
    }

    #[test]
    fn a_heartbeat_between_events_changes_none(chunks in chunks(), limit in 0..20_usize) {
        let (mut framer, mut sent) = (Framer::new(limit), Vec::new());
        for chunk in &chunks {
            framer.push(chunk.clone());
            while let Some(Piece::Event(Event(bytes)) | Piece::Overflow(bytes)) = framer.next_piece() {
                sent.extend(bytes);
            }
            if !framer.is_mid_event() {
                sent.extend(HEARTBEAT);
            }
        }
        prop_assert_eq!(dispatched(&sent), dispatched(&chunks.concat()));
    }
}

#[test]
fn the_limit_is_on_one_event_however_it_is_cut() {
    for (last, fits) in [("45\n\n", true), ("456\n\n", false)] {
        let mut framer = Framer::new(13);
        framer.push("data: 12345\n\ndata: 123".into());
        assert!(matches!(framer.next_piece(), Some(Piece::Event(event)) if event.data() == "12345"));
        assert!(framer.next_piece().is_none());
        framer.push(last.into());
        assert_eq!(matches!(framer.next_piece().unwrap(), Piece::Event(_)), fits);
    }
}

#[test]
fn rewriting_does_not_make_a_field_of_a_line_with_a_byte_order_mark() {
    let event = Event("data: a\n\u{feff}data: b\n\n".into());
    assert_eq!(dispatched(&event.with_data("c").into_bytes()), [("c".to_owned(), Vec::new())]);
}
