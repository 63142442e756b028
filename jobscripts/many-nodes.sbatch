#!/usr/bin/env bash
# One run over several nodes, after a check that all ranks work together:
#     sbatch many-nodes.sbatch survey.toml out.h5 [options of blockquad run]
# Every node must see both files. Near the time limit it saves a checkpoint and exits with 3.

#SBATCH --job-name=blockquad
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300

# Site settings: these, and the lines above (add --account and --partition).
# module load python openmpi petsc slepc
BLOCKQUAD=${BLOCKQUAD:-blockquad}
LAUNCHER=${LAUNCHER:-$("$BLOCKQUAD" doctor --launcher srun)} # with the --mpi that suits its MPI
# Keep to srun if you can. SLURM's SIGTERM also reaches an mpiexec's daemons on the other nodes, which then kill the ranks.
# Under Open MPI 5's, a cancelled job so keeps only its last checkpoint.
export OMPI_MCA_odls_base_sigkill_timeout=4 # Open MPI 4's cancelled mpiexec kills its ranks after twice this, in seconds.

set -euo pipefail
read -ra launcher <<<"$LAUNCHER"

"${launcher[@]}" "$BLOCKQUAD" doctor
# exec: the signal for this shell must reach the launcher.
exec "${launcher[@]}" "$BLOCKQUAD" run "${1:?give a problem}" -o "${2:?give an output file}" --resume "${@:3}"
