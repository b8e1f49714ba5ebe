/* Counts a process's MPI calls, through MPI's profiling interface. For LD_PRELOAD. */
#include <mpi.h>

/* Messages to single ranks; reductions; and other collective calls. */
double mpi_counts[3];

#define COUNTED(name, index, amount, parameters, arguments)                                      \
    int MPI_##name parameters                                                                    \
    {                                                                                            \
        mpi_counts[index] += amount;                                                             \
        return PMPI_##name arguments;                                                            \
    }
#define GIVEN const void *a, int m, MPI_Datatype s
#define TAKEN void *b, int n, MPI_Datatype t
#define VARYING(type, b, n, d, t) type *b, const int n[], const int d[], MPI_Datatype t
#define REDUCED const void *a, TAKEN, MPI_Op o, MPI_Comm c
#define SENT GIVEN, int to, int tag, MPI_Comm c

COUNTED(Send, 0, 1, (SENT), (a, m, s, to, tag, c))
COUNTED(Isend, 0, 1, (SENT, MPI_Request *r), (a, m, s, to, tag, c, r))
COUNTED(Issend, 0, 1, (SENT, MPI_Request *r), (a, m, s, to, tag, c, r))
/* Half of the persistent requests are sends, over all ranks. */
COUNTED(Start, 0, 0.5, (MPI_Request *r), (r))
COUNTED(Startall, 0, 0.5 * n, (int n, MPI_Request r[]), (n, r))
COUNTED(Allreduce, 1, 1, (REDUCED), (a, b, n, t, o, c))
COUNTED(Iallreduce, 1, 1, (REDUCED, MPI_Request *r), (a, b, n, t, o, c, r))
COUNTED(Scan, 1, 1, (REDUCED), (a, b, n, t, o, c))
COUNTED(Barrier, 2, 1, (MPI_Comm c), (c))
COUNTED(Ibarrier, 2, 1, (MPI_Comm c, MPI_Request *r), (c, r))
COUNTED(Bcast, 2, 1, (TAKEN, int root, MPI_Comm c), (b, n, t, root, c))
COUNTED(Gather, 2, 1, (GIVEN, TAKEN, int root, MPI_Comm c), (a, m, s, b, n, t, root, c))
COUNTED(Allgather, 2, 1, (GIVEN, TAKEN, MPI_Comm c), (a, m, s, b, n, t, c))
COUNTED(Alltoall, 2, 1, (GIVEN, TAKEN, MPI_Comm c), (a, m, s, b, n, t, c))
COUNTED(Allgatherv, 2, 1, (GIVEN, VARYING(void, b, n, d, t), MPI_Comm c), (a, m, s, b, n, d, t, c))
COUNTED(Alltoallv, 2, 1, (VARYING(const void, a, m, e, s), VARYING(void, b, n, d, t), MPI_Comm c),
        (a, m, e, s, b, n, d, t, c))
