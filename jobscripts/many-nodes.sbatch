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

set -euo pipefail
read -ra launcher <<<"$LAUNCHER"

"${launcher[@]}" "$BLOCKQUAD" doctor
# exec: the signal for this shell must reach the launcher.
exec "${launcher[@]}" "$BLOCKQUAD" run "${1:?give a problem}" -o "${2:?give an output file}" --resume "${@:3}"
