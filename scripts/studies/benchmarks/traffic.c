/* Counts a rank's MPI traffic, whoever makes it: PETSc, hypre, MUMPS or mpi4py. For LD_PRELOAD.

   Each function is defined under its MPI_ and its PMPI_ name, since Fortran's bindings call the
   second. MPI 4's large-count functions (MPI_Send_c and so on) are not covered. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>
#include <stdlib.h>

/* Read from Python. Bytes are the payload that the rank hands to MPI, in sends and collectives. */
struct {
  long long reductions, other_collectives, messages, bytes;
} traffic;

/* A persistent send is counted whenever it is started. */
static struct persistent {
  MPI_Request request;
  long long bytes;
} *persistent;
static int persistent_count;

static long long size_of(int count, MPI_Datatype type) {
  int size = 0;
  if (count > 0 && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  return (long long)count * size;
}

static int ranks_of(MPI_Comm comm) {
  int ranks;
  PMPI_Comm_size(comm, &ranks);
  return ranks;
}

static int is_root(int root, MPI_Comm comm) {
  int rank;
  PMPI_Comm_rank(comm, &rank);
  return rank == root;
}

static long long total_size(const int *counts, MPI_Datatype type, MPI_Comm comm) {
  long long bytes = 0;
  for (int rank = 0; rank < ranks_of(comm); rank++) bytes += size_of(counts[rank], type);
  return bytes;
}

static void collective(long long *counter, long long bytes, MPI_Comm comm) {
  if (ranks_of(comm) > 1) ++*counter, traffic.bytes += bytes;
}

static void message(long long bytes) { traffic.messages++, traffic.bytes += bytes; }

static void remember(MPI_Request request, long long bytes) {
  persistent = realloc(persistent, (persistent_count + 1) * sizeof *persistent);
  if (!persistent) abort();
  persistent[persistent_count++] = (struct persistent){request, bytes};
}

static void start(int count, const MPI_Request *requests) {
  for (int i = 0; i < count; i++)
    for (int j = 0; j < persistent_count; j++)
      if (persistent[j].request == requests[i]) message(persistent[j].bytes);
}

static void forget(MPI_Request request) {
  for (int j = 0; j < persistent_count; j++)
    if (persistent[j].request == request) persistent[j] = persistent[--persistent_count];
}

#define WRAP(name, parameters, arguments, before, after)      \
  int PMPI_##name parameters {                                \
    static int(*real) parameters;                             \
    if (!real) real = dlsym(RTLD_NEXT, "PMPI_" #name);        \
    before;                                                   \
    int status = real arguments;                              \
    after;                                                    \
    return status;                                            \
  }                                                           \
  int MPI_##name parameters { return PMPI_##name arguments; }

#define LIST(...) __VA_ARGS__
/* A blocking function and its immediate twin. */
#define PAIR(name, twin, parameters, arguments, count) \
  WRAP(name, parameters, arguments, count, )           \
  WRAP(twin, (LIST parameters, MPI_Request * q), (LIST arguments, q), count, )

#define SENT const void *s, int n, MPI_Datatype t
#define SENT_V const void *s, const int *ns, const int *ds, MPI_Datatype t
#define GOT void *r, int m, MPI_Datatype u
#define GOT_V void *r, const int *ms, const int *es, MPI_Datatype u
#define REDUCED const void *s, void *r, int n, MPI_Datatype t, MPI_Op o
#define TO int to, int tag, MPI_Comm c
#define MESSAGE if (to != MPI_PROC_NULL) message(size_of(n, t))
#define REDUCTION collective(&traffic.reductions, size_of(n, t), c)
#define OTHER(bytes) collective(&traffic.other_collectives, s == MPI_IN_PLACE ? 0 : (bytes), c)

PAIR(Allreduce, Iallreduce, (REDUCED, MPI_Comm c), (s, r, n, t, o, c), REDUCTION)
PAIR(Reduce, Ireduce, (REDUCED, int root, MPI_Comm c), (s, r, n, t, o, root, c), REDUCTION)
PAIR(Scan, Iscan, (REDUCED, MPI_Comm c), (s, r, n, t, o, c), REDUCTION)
PAIR(Exscan, Iexscan, (REDUCED, MPI_Comm c), (s, r, n, t, o, c), REDUCTION)
PAIR(Reduce_scatter_block, Ireduce_scatter_block, (REDUCED, MPI_Comm c), (s, r, n, t, o, c),
     collective(&traffic.reductions, ranks_of(c) * size_of(n, t), c))

PAIR(Barrier, Ibarrier, (MPI_Comm c), (c), collective(&traffic.other_collectives, 0, c))
PAIR(Bcast, Ibcast, (void *s, int n, MPI_Datatype t, int root, MPI_Comm c), (s, n, t, root, c),
     OTHER(is_root(root, c) ? size_of(n, t) : 0))
PAIR(Allgather, Iallgather, (SENT, GOT, MPI_Comm c), (s, n, t, r, m, u, c), OTHER(size_of(n, t)))
PAIR(Allgatherv, Iallgatherv, (SENT, GOT_V, MPI_Comm c), (s, n, t, r, ms, es, u, c),
     OTHER(size_of(n, t)))
PAIR(Gather, Igather, (SENT, GOT, int root, MPI_Comm c), (s, n, t, r, m, u, root, c),
     OTHER(size_of(n, t)))
PAIR(Gatherv, Igatherv, (SENT, GOT_V, int root, MPI_Comm c), (s, n, t, r, ms, es, u, root, c),
     OTHER(size_of(n, t)))
PAIR(Scatter, Iscatter, (SENT, GOT, int root, MPI_Comm c), (s, n, t, r, m, u, root, c),
     OTHER(is_root(root, c) ? ranks_of(c) * size_of(n, t) : 0))
PAIR(Scatterv, Iscatterv, (SENT_V, GOT, int root, MPI_Comm c), (s, ns, ds, t, r, m, u, root, c),
     OTHER(is_root(root, c) ? total_size(ns, t, c) : 0))
PAIR(Alltoall, Ialltoall, (SENT, GOT, MPI_Comm c), (s, n, t, r, m, u, c),
     OTHER(ranks_of(c) * size_of(n, t)))
PAIR(Alltoallv, Ialltoallv, (SENT_V, GOT_V, MPI_Comm c), (s, ns, ds, t, r, ms, es, u, c),
     OTHER(total_size(ns, t, c)))

PAIR(Send, Isend, (SENT, TO), (s, n, t, to, tag, c), MESSAGE)
PAIR(Ssend, Issend, (SENT, TO), (s, n, t, to, tag, c), MESSAGE)
WRAP(Sendrecv, (SENT, int to, int tag, GOT, int from, int mark, MPI_Comm c, MPI_Status *w),
     (s, n, t, to, tag, r, m, u, from, mark, c, w), MESSAGE, )
WRAP(Send_init, (SENT, TO, MPI_Request *q), (s, n, t, to, tag, c, q), , remember(*q, size_of(n, t)))
WRAP(Start, (MPI_Request *q), (q), start(1, q), )
WRAP(Startall, (int n, MPI_Request *q), (n, q), start(n, q), )
WRAP(Request_free, (MPI_Request *q), (q), forget(*q), )
