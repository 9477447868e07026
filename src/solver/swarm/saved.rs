//! A population in a checkpoint.

use std::collections::BTreeMap;

use super::equations::Kernels;
use super::run::Swarm;
use crate::gpu::{Array, Pending, Queue};
use crate::solver::approx::solution::RUNNING;
use crate::solver::records::Tensor;
use crate::{Error, Result};

impl Swarm {
    /// What a checkpoint holds. A run that has ended needs its particles no more.
    fn stored(&self) -> Vec<(String, &Array)> {
        let mut arrays = vec![
            ("totals".to_owned(), &self.totals[RUNNING].array),
            ("sample".to_owned(), &self.samples[RUNNING]),
        ];
        arrays.extend(
            self.between
                .iter()
                .map(|it| ("between".to_owned(), &it.totals.array)),
        );
        let blocks = self
            .cloud
            .blocks
            .iter()
            .enumerate()
            .filter(|_| !self.has_ended());
        arrays.extend(blocks.map(|(index, block)| (format!("particles.{index}"), &block.records)));
        arrays
    }

    pub fn save(&self, queue: &mut Queue) -> Result<BTreeMap<String, Tensor>> {
        let tensor = |(name, array): (String, &Array)| {
            queue.fetch_all(array).map(|values| {
                (
                    name,
                    Tensor {
                        shape: vec![values.len()],
                        values,
                    },
                )
            })
        };
        Ok(Pending::all(self.stored().into_iter().map(tensor))
            .wait(queue)?
            .into_iter()
            .collect())
    }

    /// Takes a new swarm to the node at which one of the same plan was saved.
    pub fn restore(
        &mut self,
        queue: &mut Queue,
        kernels: &Kernels,
        node: usize,
        saved: &BTreeMap<String, Tensor>,
    ) -> Result<()> {
        self.node = node;
        for (name, array) in self.stored() {
            let tensor = saved
                .get(&name)
                .filter(|tensor| tensor.values.len() == 4 * array.quads());
            let tensor = tensor.ok_or_else(|| Error::Input(format!("the saved particles do not fit this problem: `{name}` differs. Solve from the start")))?;
            queue.write(&tensor.values, array)?;
        }
        // Each step's draw leaves the modes ready for the next.
        for earlier in (0..node).filter(|_| !self.has_ended()) {
            (0..self.cloud.blocks.len())
                .try_for_each(|block| self.draw(queue, kernels, block, earlier))?;
        }
        Ok(())
    }
}
