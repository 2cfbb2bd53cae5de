//! Gives each task its own `tracing` spans. A subscriber keeps them by thread, and tasks share
//! one, so a task leaves its spans when it is suspended and enters them again when it resumes.

use tracing::Span;
use tracing::level_filters::LevelFilter;

/// Ends the search under a subscriber whose current span does not change on exit.
const DEEPEST: usize = 256;

/// Spans that were left, innermost first.
pub(super) struct LeftSpans(Vec<Span>);

impl LeftSpans {
    #[inline]
    pub(super) fn leave() -> LeftSpans {
        let mut spans = Vec::new();
        while LevelFilter::current() != LevelFilter::OFF && spans.len() < DEEPEST {
            let span = Span::current();
            if span.with_subscriber(|(id, to)| to.exit(id)).is_none() {
                break;
            }
            spans.push(span);
        }
        LeftSpans(spans)
    }

    #[inline]
    pub(super) fn enter(self) {
        for span in self.0.iter().rev() {
            span.with_subscriber(|(id, to)| to.enter(id));
        }
    }
}
