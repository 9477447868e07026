//! Deep BSDE (E, Han and Jentzen, 2017): shoot Y forward, and minimise its residual at the end.
//!
//! Where an error in Y grows too fast for one shot to span the horizon, it is cut into a few
//! segments, each aimed at the start of the next.

use super::descent::Training;
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::regression::Descent;

pub(crate) fn train(queue: &mut Queue, training: &Training, descent: &Descent) -> Result<()> {
    let mut segments = (0..training.solution.segments).rev();
    segments.try_for_each(|segment| training.descend(queue, segment, descent))
}
