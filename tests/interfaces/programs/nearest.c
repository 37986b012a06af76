/* The point nearest to (2, 2), under the constraints that the options switch on.
 *
 * It ignores TaoSolve's error code, so that a test sees what every rank is left with.
 */
#include <petsctao.h>

typedef struct {
  VecScatter gather;
  Vec        whole;
  PetscInt   updates;
} Context;

static PetscBool given(const char *option)
{
  PetscBool found;
  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsHasName(NULL, NULL, option, &found));
  return found;
}

static PetscErrorCode read_point(Context *context, Vec x, PetscScalar p[2])
{
  const PetscInt both[] = {0, 1};
  PetscCall(VecScatterBegin(context->gather, x, context->whole, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterEnd(context->gather, x, context->whole, INSERT_VALUES, SCATTER_FORWARD));
  return VecGetValues(context->whole, 2, both, p);
}

static PetscErrorCode set_pair(Vec v, PetscScalar first, PetscScalar second)
{
  PetscCall(VecSetValue(v, 0, first, INSERT_VALUES));
  PetscCall(VecSetValue(v, 1, second, INSERT_VALUES));
  PetscCall(VecAssemblyBegin(v));
  return VecAssemblyEnd(v);
}

static PetscErrorCode set_row(Mat matrix, PetscInt row, PetscScalar first, PetscScalar second)
{
  PetscCall(MatSetValue(matrix, row, 0, first, INSERT_VALUES));
  return MatSetValue(matrix, row, 1, second, INSERT_VALUES);
}

static PetscErrorCode assemble(Mat matrix)
{
  PetscCall(MatAssemblyBegin(matrix, MAT_FINAL_ASSEMBLY));
  return MatAssemblyEnd(matrix, MAT_FINAL_ASSEMBLY);
}

static PetscErrorCode objective(Tao tao, Vec x, PetscReal *f, Vec g, void *context)
{
  PetscScalar p[2];
  PetscCall(read_point(context, x, p));
  *f = PetscSqr(p[0] - 2) + PetscSqr(p[1] - 2);
  return set_pair(g, 2 * (p[0] - 2), 2 * (p[1] - 2));
}

/* The Lagrangian's, as TAO's pdipm wants it. */
static PetscErrorCode hessian(Tao tao, Vec x, Mat H, Mat P, void *context)
{
  Vec         equality;
  PetscScalar y = 0;
  PetscCall(TaoGetDualVariables(tao, &equality, NULL));
  if (given("-circle") || given("-line")) PetscCall(VecSum(equality, &y));
  if (given("-line")) y = 0;
  PetscCall(set_row(H, 0, 2 + 2 * y, 0));
  PetscCall(set_row(H, 1, 0, 2 + 2 * y));
  return assemble(H);
}

/* x + y = 1 with -line, and otherwise x^2 + y^2 = 2. */
static PetscErrorCode equality(Tao tao, Vec x, Vec c, void *context)
{
  PetscScalar p[2];
  PetscCall(read_point(context, x, p));
  if (given("-fail") && PetscGlobalRank == PetscGlobalSize - 1) return PETSC_ERR_USER;
  return VecSet(c, given("-line") ? p[0] + p[1] - 1 : p[0] * p[0] + p[1] * p[1] - 2);
}

static PetscErrorCode equality_jacobian(Tao tao, Vec x, Mat J, Mat P, void *context)
{
  PetscScalar p[2];
  PetscCall(read_point(context, x, p));
  PetscCall(given("-line") ? set_row(J, 0, 1, 1) : set_row(J, 0, 2 * p[0], 2 * p[1]));
  return assemble(J);
}

/* 0.2 - x and y. */
static PetscErrorCode inequality(Tao tao, Vec x, Vec c, void *context)
{
  PetscScalar p[2];
  PetscCall(read_point(context, x, p));
  return set_pair(c, 0.2 - p[0], p[1]);
}

static PetscErrorCode inequality_jacobian(Tao tao, Vec x, Mat J, Mat P, void *context)
{
  PetscCall(set_row(J, 0, -1, 0));
  PetscCall(set_row(J, 1, 0, 1));
  return assemble(J);
}

static PetscErrorCode bounds(Tao tao, Vec lower, Vec upper, void *context)
{
  PetscCall(VecSet(lower, PETSC_NINFINITY));
  return VecSet(upper, 0.75);
}

static PetscErrorCode state(Tao tao, Vec x, Mat J, Mat P, Mat inverse, void *context)
{
  return PETSC_ERR_USER;
}

static PetscErrorCode design(Tao tao, Vec x, Mat J, void *context)
{
  return PETSC_ERR_USER;
}

static PetscErrorCode update(Tao tao, PetscInt iteration, void *context)
{
  return iteration == ((Context *)context)->updates++ ? 0 : PETSC_ERR_USER;
}

static PetscErrorCode stop_after_two_updates(Tao tao, void *context)
{
  return ((Context *)context)->updates == 2 ? TaoSetConvergedReason(tao, TAO_DIVERGED_USER) : 0;
}

static PetscErrorCode make_matrix(PetscInt rows, Mat *matrix)
{
  return MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, rows, 2, 2, NULL, 2, NULL, matrix);
}

int main(int argc, char **argv)
{
  Context            context = {0};
  Tao                tao;
  Vec                x, ce, ci, low, high, duals[2];
  Mat                H, Je, Ji;
  PetscScalar        p[2], sums[] = {0, 0};
  PetscErrorCode     code;
  TaoConvergedReason reason;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(make_matrix(2, &H));
  PetscCall(make_matrix(1, &Je));
  PetscCall(make_matrix(2, &Ji));
  PetscCall(MatCreateVecs(Je, &x, &ce));
  PetscCall(MatCreateVecs(Ji, NULL, &ci));
  PetscCall(VecDuplicate(ci, &low));
  PetscCall(VecDuplicate(ci, &high));
  PetscCall(set_pair(x, 0.1, 0.6));
  PetscCall(set_pair(low, -0.3, -1));
  PetscCall(set_pair(high, 5, 1.5));
  PetscCall(VecScatterCreateToAll(x, &context.gather, &context.whole));

  PetscCall(TaoCreate(PETSC_COMM_WORLD, &tao));
  PetscCall(TaoSetSolution(tao, x));
  PetscCall(TaoSetObjectiveAndGradient(tao, NULL, objective, &context));
  PetscCall(TaoSetHessian(tao, H, H, hessian, &context));
  if (given("-circle") || given("-line")) {
    PetscCall(TaoSetEqualityConstraintsRoutine(tao, ce, equality, &context));
    if (!given("-no_jacobian")) PetscCall(TaoSetJacobianEqualityRoutine(tao, Je, Je, equality_jacobian, &context));
  }
  if (given("-inequalities")) {
    PetscCall(TaoSetInequalityConstraintsRoutine(tao, ci, inequality, &context));
    PetscCall(TaoSetJacobianInequalityRoutine(tao, Ji, Ji, inequality_jacobian, &context));
  }
  if (given("-low") || given("-high")) PetscCall(TaoSetInequalityBounds(tao, given("-low") ? low : NULL, given("-high") ? high : NULL));
  if (given("-upper_bound")) PetscCall(TaoSetVariableBounds(tao, NULL, high));
  if (given("-bounds_routine")) PetscCall(TaoSetVariableBoundsRoutine(tao, bounds, NULL));
  if (given("-constraints")) PetscCall(TaoSetConstraintsRoutine(tao, ce, equality, &context));
  if (given("-jacobian")) PetscCall(TaoSetJacobianRoutine(tao, Je, Je, equality_jacobian, &context));
  if (given("-state")) PetscCall(TaoSetJacobianStateRoutine(tao, Je, NULL, NULL, state, NULL));
  if (given("-design")) PetscCall(TaoSetJacobianDesignRoutine(tao, Je, design, NULL));
  if (given("-residual")) PetscCall(TaoSetResidualRoutine(tao, ci, inequality, &context));
  PetscCall(TaoSetFromOptions(tao));
  if (given("-own_test")) {
    PetscCall(TaoSetUpdate(tao, update, &context));
    PetscCall(TaoSetConvergenceTest(tao, stop_after_two_updates, &context));
  }

  code = TaoSolve(tao);
  if (given("-twice")) code = TaoSolve(tao);
  PetscCall(TaoGetConvergedReason(tao, &reason));
  PetscCall(read_point(&context, x, p));
  PetscCall(TaoGetDualVariables(tao, &duals[0], &duals[1]));
  for (int k = 0; k < 2; k++)
    if (duals[k]) PetscCall(VecSum(duals[k], &sums[k]));
  PetscCall(PetscSynchronizedPrintf(PETSC_COMM_WORLD, "outcome %d %d %d %.9f %.9f %.9f %.9f\n", (int)code, (int)reason, (int)context.updates, p[0], p[1], sums[0], sums[1]));
  PetscCall(PetscSynchronizedFlush(PETSC_COMM_WORLD, PETSC_STDOUT));

  PetscCall(TaoDestroy(&tao));
  PetscCall(VecScatterDestroy(&context.gather));
  Vec vectors[]  = {x, ce, ci, low, high, context.whole};
  Mat matrices[] = {H, Je, Ji};
  for (int k = 0; k < 6; k++) PetscCall(VecDestroy(&vectors[k]));
  for (int k = 0; k < 3; k++) PetscCall(MatDestroy(&matrices[k]));
  return PetscFinalize();
}
