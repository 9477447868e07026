//! Results that are asked for now and read later, so that one wait for the device serves many.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::{Array, Queue};
use crate::Result;

type Finish<'a, T> = Box<dyn FnOnce(&mut Queue) -> Result<T> + 'a>;

/// A value that follows from queued work. The first to be waited for brings all the others along.
#[must_use]
pub(crate) struct Pending<'a, T>(Finish<'a, T>);

impl<'a, T: 'a> Pending<'a, T> {
    /// `finish` may wait for other pending values.
    pub fn new(finish: impl FnOnce(&mut Queue) -> Result<T> + 'a) -> Self {
        Self(Box::new(finish))
    }

    pub fn ready(value: T) -> Self {
        Self::new(|_| Ok(value))
    }

    pub fn map<U: 'a>(self, with: impl FnOnce(T) -> U + 'a) -> Pending<'a, U> {
        Pending::new(|queue| self.wait(queue).map(with))
    }

    pub fn wait(self, queue: &mut Queue) -> Result<T> {
        (self.0)(queue)
    }

    pub fn all(each: impl IntoIterator<Item = Self>) -> Pending<'a, Vec<T>> {
        let each = Vec::from_iter(each);
        Pending::new(|queue| each.into_iter().map(|it| it.wait(queue)).collect())
    }

    pub fn if_any(one: Option<Self>) -> Pending<'a, Option<T>> {
        Pending::new(|queue| one.map(|it| it.wait(queue)).transpose())
    }
}

/// Some quads that the host has asked for, and where they are to go.
pub(super) struct Fetch {
    pub array: Array,
    pub quads: Range<usize>,
    pub values: Arc<OnceLock<Vec<f32>>>,
}

/// A buffer that queued copies will fill, with each one's length in quads and its destination.
pub(super) struct Staged {
    pub buffer: wgpu::Buffer,
    pub parts: Vec<(usize, Arc<OnceLock<Vec<f32>>>)>,
}

impl Staged {
    /// Hands out the buffer's contents.
    pub fn deliver(self, mut values: &[f32]) {
        for (quads, destination) in self.parts {
            let own = values.split_off(..4 * quads).unwrap_or_default();
            destination.get_or_init(|| own.to_vec());
        }
    }
}
