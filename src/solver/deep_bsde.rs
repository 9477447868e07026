//! Deep BSDE (E, Han and Jentzen, 2017): shoot Y forward, and minimise its miss at the end.
//!
//! Where an error in Y grows too fast for one shot to span the horizon, it is cut into a few
//! segments, each aimed at the start of the next.

use super::bsde::Training;
use super::regression::Descent;
use crate::Result;
use crate::gpu::Queue;

pub(super) fn train(queue: &mut Queue, training: &Training, descent: &Descent) -> Result<()> {
    let mut segments = (0..training.solution.segments).rev();
    segments.try_for_each(|segment| training.descend(queue, segment, descent))
}
