// A gamepad through uinput. Each line of input, `TYPE CODE VALUE`, is one report; the end unplugs it.
#include <fcntl.h>
#include <linux/uinput.h>
#include <stdio.h>
#include <unistd.h>

int main(void) {
    int fd = open("/dev/uinput", O_WRONLY);
    int failed = ioctl(fd, UI_SET_EVBIT, EV_KEY) | ioctl(fd, UI_SET_EVBIT, EV_ABS);
    for (int key = BTN_SOUTH; key <= BTN_TR; key++) failed |= ioctl(fd, UI_SET_KEYBIT, key);
    for (int axis = ABS_X; axis <= ABS_Y; axis++) {
        struct uinput_abs_setup setup = {.code = axis, .absinfo = {.value = 128, .maximum = 255}};
        failed |= ioctl(fd, UI_ABS_SETUP, &setup);
    }
    struct uinput_setup setup = {.id.bustype = BUS_VIRTUAL, .name = "Test pad"};
    if (failed || ioctl(fd, UI_DEV_SETUP, &setup) || ioctl(fd, UI_DEV_CREATE)) {
        perror("uinput");
        return 1;
    }
    struct input_event report[2] = {[1] = {.type = EV_SYN, .code = SYN_REPORT}};
    while (scanf("%hu %hu %d", &report->type, &report->code, &report->value) == 3) {
        if (write(fd, report, sizeof report) != sizeof report) return 1;
    }
    return 0;
}
