/* A TAO program in C, in the state and design form, with the Lagrangian's Hessian.
 *
 *   mpicc drivers/tao_control.c -o tao_control $(pkg-config --cflags --libs petsc) -lm
 *   export PYTHONPATH=$PWD:$(.venv/bin/python -c 'import sys; print(":".join(sys.path[1:]))')
 *   mpiexec -n 2 ./tao_control -python -tao_type python -tao_python_type ptr.Tao -limit 40
 *
 * It finds the source u that minimises |y - 1|^2/2 + alpha |u|^2/2 in L2, where -y'' + y^3 = u on
 * the unit interval and y = 0 at its ends. Without those options and the limit on u, lcl solves it.
 */
#include <petsctao.h>

static const PetscReal alpha = 1e-4;

/* Each rank's part of x has its values of y, and then those of u. */
typedef struct {
  PetscInt  first, count;
  PetscReal h;
  Mat       laplacian;
  Vec       y;
  KSP       solver;
} Simulation;

static PetscErrorCode objective(Tao tao, Vec x, PetscReal *f, Vec g, void *context)
{
  Simulation        *s = context;
  const PetscScalar *y;
  PetscScalar       *slope;
  PetscReal          own = 0;

  PetscCall(VecGetArrayRead(x, &y));
  PetscCall(VecGetArray(g, &slope));
  for (PetscInt i = 0; i < s->count; i++) {
    const PetscScalar u = y[s->count + i];
    own += s->h * (PetscSqr(y[i] - 1) + alpha * u * u) / 2;
    slope[i]            = s->h * (y[i] - 1);
    slope[s->count + i] = s->h * alpha * u;
  }
  PetscCall(VecRestoreArray(g, &slope));
  PetscCall(VecRestoreArrayRead(x, &y));
  PetscCallMPI(MPI_Allreduce(&own, f, 1, MPIU_REAL, MPI_SUM, PETSC_COMM_WORLD));
  return 0;
}

static PetscErrorCode residual(Tao tao, Vec x, Vec c, void *context)
{
  Simulation        *s = context;
  const PetscScalar *y;
  PetscScalar       *rows;

  PetscCall(VecGetArrayRead(x, &y));
  PetscCall(VecPlaceArray(s->y, y));
  PetscCall(MatMult(s->laplacian, s->y, c));
  PetscCall(VecResetArray(s->y));
  PetscCall(VecGetArray(c, &rows));
  for (PetscInt i = 0; i < s->count; i++) rows[i] += s->h * (y[i] * y[i] * y[i] - y[s->count + i]);
  PetscCall(VecRestoreArray(c, &rows));
  return VecRestoreArrayRead(x, &y);
}

static PetscErrorCode assemble(Mat matrix)
{
  PetscCall(MatAssemblyBegin(matrix, MAT_FINAL_ASSEMBLY));
  return MatAssemblyEnd(matrix, MAT_FINAL_ASSEMBLY);
}

static PetscErrorCode state_jacobian(Tao tao, Vec x, Mat B, Mat P, Mat inverse, void *context)
{
  Simulation        *s = context;
  const PetscScalar *y;

  PetscCall(VecGetArrayRead(x, &y));
  for (PetscInt i = 0; i < s->count; i++)
    PetscCall(MatSetValue(B, s->first + i, s->first + i, 2 / s->h + 3 * s->h * y[i] * y[i], INSERT_VALUES));
  PetscCall(VecRestoreArrayRead(x, &y));
  return assemble(B);
}

static PetscErrorCode design_jacobian(Tao tao, Vec x, Mat N, void *context)
{
  return 0; /* it is constant */
}

/* The program's own state solver. B is symmetric, so it serves the adjoint too. */
static PetscErrorCode solve_state(Mat inverse, Vec b, Vec y)
{
  Simulation *s;
  PetscCall(MatShellGetContext(inverse, &s));
  return KSPSolve(s->solver, b, y);
}

/* Of f + adjoint'c. ptr puts the adjoint into TAO's dual variables before each call. */
static PetscErrorCode hessian(Tao tao, Vec x, Mat H, Mat P, void *context)
{
  Simulation        *s = context;
  Vec                dual;
  const PetscScalar *y, *adjoint;

  PetscCall(TaoGetDualVariables(tao, &dual, NULL));
  PetscCall(VecGetArrayRead(dual, &adjoint));
  PetscCall(VecGetArrayRead(x, &y));
  for (PetscInt i = 0; i < s->count; i++) {
    const PetscInt state = 2 * s->first + i, design = state + s->count;
    PetscCall(MatSetValue(H, state, state, s->h * (1 + 6 * y[i] * adjoint[i]), INSERT_VALUES));
    PetscCall(MatSetValue(H, design, design, s->h * alpha, INSERT_VALUES));
  }
  PetscCall(VecRestoreArrayRead(x, &y));
  PetscCall(VecRestoreArrayRead(dual, &adjoint));
  return assemble(H);
}

static PetscErrorCode create_matrix(PetscInt local, PetscInt width, Mat *matrix)
{
  return MatCreateAIJ(PETSC_COMM_WORLD, local, local, PETSC_DETERMINE, PETSC_DETERMINE, width, NULL, width, NULL, matrix);
}

int main(int argc, char **argv)
{
  Simulation s;
  PetscInt   points = 100;
  PetscReal  limit  = PETSC_INFINITY, f;
  PetscBool  limited;
  Tao        tao;
  Mat        B, N, H, inverse;
  Vec        x, c, upper;
  IS         states, designs;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-points", &points, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-limit", &limit, &limited));
  s.h = 1.0 / (points + 1);
  PetscCall(VecCreateMPI(PETSC_COMM_WORLD, PETSC_DECIDE, points, &s.y));
  PetscCall(VecGetOwnershipRange(s.y, &s.first, NULL));
  PetscCall(VecGetLocalSize(s.y, &s.count));
  PetscCall(create_matrix(s.count, 3, &s.laplacian));
  PetscCall(create_matrix(s.count, 1, &N));
  PetscCall(create_matrix(2 * s.count, 1, &H));
  for (PetscInt i = s.first; i < s.first + s.count; i++) {
    const PetscInt    columns[] = {i - 1, i, i + 1 < points ? i + 1 : -1};
    const PetscScalar stencil[] = {-1 / s.h, 2 / s.h, -1 / s.h};
    PetscCall(MatSetValues(s.laplacian, 1, &i, 3, columns, stencil, INSERT_VALUES));
    PetscCall(MatSetValue(N, i, i, -s.h, INSERT_VALUES));
  }
  PetscCall(assemble(s.laplacian));
  PetscCall(assemble(N));
  PetscCall(MatDuplicate(s.laplacian, MAT_COPY_VALUES, &B));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &s.solver));
  PetscCall(KSPSetOperators(s.solver, B, B));
  PetscCall(KSPSetFromOptions(s.solver));
  PetscCall(MatCreateShell(PETSC_COMM_WORLD, s.count, s.count, points, points, &s, &inverse));
  PetscCall(MatShellSetOperation(inverse, MATOP_MULT, (void (*)(void))solve_state));
  PetscCall(MatShellSetOperation(inverse, MATOP_MULT_TRANSPOSE, (void (*)(void))solve_state));

  PetscCall(VecCreateMPI(PETSC_COMM_WORLD, 2 * s.count, PETSC_DETERMINE, &x));
  PetscCall(VecDuplicate(s.y, &c));
  PetscCall(VecDuplicate(x, &upper));
  PetscCall(ISCreateStride(PETSC_COMM_WORLD, s.count, 2 * s.first, 1, &states));
  PetscCall(ISCreateStride(PETSC_COMM_WORLD, s.count, 2 * s.first + s.count, 1, &designs));
  PetscCall(VecSet(upper, PETSC_INFINITY));
  PetscCall(VecISSet(upper, designs, limit));

  PetscCall(TaoCreate(PETSC_COMM_WORLD, &tao));
  PetscCall(TaoSetType(tao, TAOLCL));
  PetscCall(TaoSetSolution(tao, x));
  PetscCall(TaoSetObjectiveAndGradient(tao, NULL, objective, &s));
  PetscCall(TaoSetHessian(tao, H, H, hessian, &s));
  PetscCall(TaoSetConstraintsRoutine(tao, c, residual, &s));
  PetscCall(TaoSetJacobianStateRoutine(tao, B, B, inverse, state_jacobian, &s));
  PetscCall(TaoSetJacobianDesignRoutine(tao, N, design_jacobian, &s));
  PetscCall(TaoSetStateDesignIS(tao, states, designs));
  if (limited) PetscCall(TaoSetVariableBounds(tao, NULL, upper));
  PetscCall(TaoSetTolerances(tao, 1e-8, 1e-8, 0)); /* TAO's defaults, which lcl has loosened */
  PetscCall(TaoSetConstraintTolerances(tao, 1e-8, 1e-8));
  PetscCall(TaoSetFromOptions(tao));
  PetscCall(TaoSolve(tao));
  PetscCall(TaoGetSolutionStatus(tao, NULL, &f, NULL, NULL, NULL, NULL));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "objective: %.10g\n", (double)f));

  PetscCall(TaoDestroy(&tao));
  PetscCall(KSPDestroy(&s.solver));
  PetscCall(ISDestroy(&states));
  PetscCall(ISDestroy(&designs));
  Vec vectors[]  = {x, c, upper, s.y};
  Mat matrices[] = {B, N, H, inverse, s.laplacian};
  for (int k = 0; k < 4; k++) PetscCall(VecDestroy(&vectors[k]));
  for (int k = 0; k < 5; k++) PetscCall(MatDestroy(&matrices[k]));
  return PetscFinalize();
}
