import pytest

from wrom_hpc.cluster.launcher import choose

ALL = (
    "MPI plugin types are...\n\tnone\n\tpmix\n\tpmi2\n\tcray_shasta\nspecific pmix plugin: pmix_v4"
)
INTEL = "Intel(R) MPI Library 2021.10 for Linux* OS"
CRAY = "MPI VERSION    : CRAY MPICH version 8.1.27.26 (ANL base 3.4a2)"


@pytest.mark.parametrize(
    ("library", "offered", "default", "environment", "launcher"),
    [
        ("Open MPI v4.1.4", ALL, "none", {}, "srun --mpi=pmix"),
        ("Open MPI v5.0.7", ALL, "pmix_v4", {}, "srun"),
        ("Open MPI v5.0.7", ALL, "pmi2", {}, "srun --mpi=pmix"),
        ("Open MPI v5.0.7", "none pmi2", "pmi2", {}, "mpiexec"),
        ("MPICH Version: 4.2.3", ALL, "pmix", {}, "srun --mpi=pmi2"),
        (
            "MPICH Version: 4.2.3\nMPICH configure: --with-pmi=pmix",
            ALL,
            "none",
            {},
            "srun --mpi=pmix",
        ),
        (INTEL, ALL, "pmix", {}, "mpiexec"),
        (INTEL, ALL, "pmix", {"I_MPI_PMI_LIBRARY": "libpmi2.so"}, "srun --mpi=pmi2"),
        (INTEL, ALL, "pmi2", {"I_MPI_PMI_LIBRARY": "/usr/lib/libpmix.so.2"}, "srun --mpi=pmix"),
        (INTEL, ALL, "pmix_v4", {"I_MPI_PMI_LIBRARY": "libpmix.so"}, "srun"),
        (INTEL, ALL, "none", {"I_MPI_PMI": "pmix"}, "srun --mpi=pmix"),
        (INTEL, "none pmi2", "pmi2", {"I_MPI_PMI_LIBRARY": "libpmix.so"}, "mpiexec"),
        (INTEL, ALL, "none", {"I_MPI_PMI_LIBRARY": "/slurm-pmix/libpmi2.so"}, "srun --mpi=pmi2"),
        (CRAY, ALL, "none", {}, "srun --mpi=cray_shasta"),
        (CRAY, ALL, "cray_shasta", {}, "srun"),
        ("", ALL, "pmi2", {}, "srun"),
        ("", ALL, "none", {}, "mpiexec"),
    ],
)
def test_the_launcher_follows_the_mpi_and_the_site(
    library, offered, default, environment, launcher
):
    assert " ".join(choose(library, offered, default, environment)) == launcher
