//! The machines that train together: one, or with the `mpi` feature every rank that `mpirun` started.

use anyhow::Result;
use gpt_engine::cpu::Reducer;
use gpt_engine::device::Device;
use optim_core::cpu::InstructionSet;

pub struct Cluster {
    pub rank: u64,
    pub size: u64,
    /// Never dropped on an error: finalising would wait for ranks that are waiting for this one.
    #[cfg(feature = "mpi")]
    universe: Option<std::mem::ManuallyDrop<mpi::environment::Universe>>,
}

/// The ranks that a launcher says it has started.
fn launched_ranks() -> u64 {
    ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok()?.parse().ok())
        .unwrap_or(1)
}

impl Cluster {
    pub fn alone() -> Self {
        Self {
            rank: 0,
            size: 1,
            #[cfg(feature = "mpi")]
            universe: None,
        }
    }

    /// Refuses replicas whose weights differ by a bit, as they would after sums that differ by rank.
    pub fn check_replicas(&self, device: &mut dyn Device, weights: usize) -> Result<()> {
        if self.size == 1 {
            return Ok(());
        }
        let mut checksum = flate2::Crc::new();
        for id in 0..weights {
            device.read_weights(id, &mut |bytes| {
                checksum.update(bytes);
                Ok(())
            })?;
        }
        let mut checksums = vec![0.0; self.size as usize];
        checksums[self.rank as usize] = checksum.sum().into();
        self.sum(&mut checksums);
        let same = checksums.iter().all(|other| *other == checksums[0]);
        anyhow::ensure!(
            same,
            "the machines' weights differ: do all have the same kind of processor? The checkpoint has the first one's"
        );
        Ok(())
    }

    /// The widest instruction set that every machine has, or the one `asked` for. Muon's matmuls depend on it to the bit.
    pub fn common_instruction_set<'a>(&self, asked: Option<&'a str>) -> Option<&'a str> {
        const WIDEST_FIRST: [&str; 5] = ["avx512", "avx2", "sse4.2", "sse2", "neon"];
        let own = InstructionSet::available().map(InstructionSet::name);
        let own: Vec<_> = own.skip_while(|name| asked.is_some_and(|asked| asked != *name)).collect();
        let mut counts = WIDEST_FIRST.map(|name| f64::from(own.contains(&name)));
        self.sum(&mut counts);
        let common = WIDEST_FIRST.into_iter().zip(counts).find(|(_, count)| *count == self.size as f64);
        common.map(|(name, _)| name).filter(|name| own.first() != Some(name)).or(asked)
    }

    pub fn is_leader(&self) -> bool {
        self.rank == 0
    }

    /// Returns once every machine has called it.
    pub fn barrier(&self) {
        self.sum(&mut [0.0]);
    }

    /// Replaces each value by its sum over all machines.
    pub fn sum(&self, values: &mut [f64]) {
        if self.size > 1 {
            transport::sum(values, &mut Vec::new());
        }
    }

    /// What makes a gradient the mean over all machines, each of which has as many tokens.
    pub fn reducer(&self) -> Option<Reducer> {
        let (share, mut own) = (1.0 / self.size as f32, Vec::new());
        (self.size > 1).then(|| -> Reducer {
            Box::new(move |gradient| {
                transport::sum(gradient, &mut own);
                gradient.iter_mut().for_each(|value| *value *= share);
                Ok(())
            })
        })
    }
}

#[cfg(feature = "mpi")]
mod transport {
    use anyhow::Context;
    use mpi::collective::SystemOperation;
    use mpi::topology::SimpleCommunicator;
    use mpi::traits::{Communicator, CommunicatorCollectives, Equivalence};

    use super::*;

    /// Keeps the copy that MPI needs small, and its counts within an `int`.
    const MESSAGE: usize = 1 << 20;

    impl Cluster {
        /// All later calls must come from this same thread.
        pub fn join() -> Result<Self> {
            if launched_ranks() == 1 {
                return Ok(Self::alone());
            }
            let (universe, _) =
                mpi::initialize_with_threading(mpi::Threading::Funneled).context("MPI was started twice")?;
            let (world, launched) = (universe.world(), launched_ranks());
            anyhow::ensure!(
                world.size() as u64 == launched,
                "{launched} ranks were started, but MPI joined {}: under Slurm, use `srun --mpi=pmix` or `mpirun`",
                world.size()
            );
            Ok(Self {
                rank: world.rank() as u64,
                size: world.size() as u64,
                universe: Some(std::mem::ManuallyDrop::new(universe)),
            })
        }

        pub fn leave(self) {
            drop(self.universe.map(std::mem::ManuallyDrop::into_inner));
        }
    }

    pub fn sum<T: Equivalence + Copy>(values: &mut [T], own: &mut Vec<T>) {
        for message in values.chunks_mut(MESSAGE) {
            message.clone_into(own);
            SimpleCommunicator::world().all_reduce_into(&own[..], message, SystemOperation::sum());
        }
    }
}

#[cfg(not(feature = "mpi"))]
mod transport {
    use super::*;

    impl Cluster {
        pub fn join() -> Result<Self> {
            anyhow::ensure!(
                launched_ranks() == 1,
                "{} ranks were started, but this demo-gpt was built without MPI: build it with `--features mpi`",
                launched_ranks()
            );
            Ok(Self::alone())
        }

        pub fn leave(self) {}
    }

    /// The sum over one machine.
    pub fn sum<T>(_values: &mut [T], _own: &mut Vec<T>) {}
}
