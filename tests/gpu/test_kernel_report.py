import kernel_report
import pytest

SYMBOL = "_ZN6bezier4cuda5entryINS0_11CurveKernelINS0_6SphereILi3EEENS0_5LanesI{}EELi0ELi{}ELb1EEEEEvT_Pc"


def entry(degree, stack=24, spills=0, registers=96, architecture=80, real="f"):
    return (
        f"ptxas info    : Compiling entry function '{SYMBOL.format(real, degree)}' for 'sm_{architecture}'\n"
        f"    {stack} bytes stack frame, {spills} bytes spill stores, {spills} bytes spill loads\n"
        f"ptxas info    : Used {registers} registers, used 1 barriers\n"
    )


@pytest.mark.parametrize(
    ("registers", "architecture", "occupancy"), [(32, 80, "100%"), (33, 80, "75%"), (96, 80, "31%"), (128, 75, "50%")]
)
def test_the_table_has_the_float32_kernels(registers, architecture, occupancy):
    kernels = kernel_report.float32_kernels(entry(3, 24, 4, registers, architecture) + entry(3, real="d"))
    row = f"| `CurveKernel<Sphere<3>, float, 0, 3, true>` | sm_{architecture} | {registers} | 24 | 8 | {occupancy} |"
    assert kernel_report.table(kernels).splitlines()[2:] == [row]


@pytest.mark.parametrize(
    ("quintic", "fault"),
    [({}, "only 1 pairs"), ({"spills": 8}, "spills on sm_80"), ({"stack": 156}, "in local memory")],
)
def test_faults_are_named(quintic, fault):
    assert fault in kernel_report.faults(kernel_report.float32_kernels(entry(3) + entry(5, **quintic)))[0]
