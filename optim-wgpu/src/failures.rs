//! Errors that a device reports late.

use crate::error::{Error, Result};

#[cfg(target_family = "wasm")]
type Question = std::pin::Pin<Box<dyn Future<Output = Option<Error>>>>;

/// Errors that could not be returned where they arose.
#[derive(Default)]
pub(crate) struct Failures {
    first: Option<Error>,
    #[cfg(target_family = "wasm")]
    unanswered: std::collections::VecDeque<Question>,
}

impl Failures {
    pub fn keep(&mut self, result: Result<()>) {
        self.first = self.first.take().or(result.err());
    }
}

#[cfg(not(target_family = "wasm"))]
impl Failures {
    pub fn ask(&mut self, question: impl Future<Output = Option<Error>>) -> Result<()> {
        pollster::block_on(question).map_or(Ok(()), Err)
    }

    pub fn take(&mut self) -> Result<()> {
        self.first.take().map_or(Ok(()), Err)
    }

    pub async fn take_all(&mut self) -> Result<()> {
        self.take()
    }
}

#[cfg(target_family = "wasm")]
impl Failures {
    pub fn ask(&mut self, question: impl Future<Output = Option<Error>> + 'static) -> Result<()> {
        self.unanswered.push_back(Box::pin(question));
        Ok(())
    }

    /// The first error among the answers that have come.
    pub fn take(&mut self) -> Result<()> {
        use std::task::{Context, Poll, Waker};
        while let Some(oldest) = self.unanswered.front_mut() {
            let Poll::Ready(answer) = oldest.as_mut().poll(&mut Context::from_waker(Waker::noop())) else {
                break;
            };
            self.unanswered.pop_front();
            self.first = self.first.take().or(answer);
        }
        self.first.take().map_or(Ok(()), Err)
    }

    /// The first error, once all answers have come.
    pub async fn take_all(&mut self) -> Result<()> {
        while let Some(oldest) = self.unanswered.front_mut() {
            let answer = oldest.await;
            self.unanswered.pop_front();
            self.first = self.first.take().or(answer);
        }
        self.take()
    }
}

// SAFETY: without atomics a WebAssembly module has one thread, so no question can reach another.
#[cfg(all(target_family = "wasm", not(target_feature = "atomics")))]
unsafe impl Send for Failures {}
