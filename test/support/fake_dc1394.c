/* A stand-in for libdc1394, compiled against its headers. firewire_bus.py describes the bus.
 *
 * It refuses calls that come out of order, and modes that do not fit the frame it is to send. */
#include <dc1394/dc1394.h>
#include <dirent.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <unistd.h>

#define PERIOD_NS 50000000

struct __dc1394_t { int unused; };

typedef struct {
  dc1394camera_t camera;
  char model[64];
  uint32_t width, height, tile, sensor;
  int timer, mode_set, sending, little_endian, held;
  dc1394video_frame_t frame;
} Fake;

int fake_open_handles;

static const char *path(uint64_t guid, const char *name) {
  static __thread char text[4096];
  snprintf(text, sizeof text, "%s/%016lx/%s", getenv("FAKE_DC1394_BUS"), guid, name);
  return text;
}

static int has(dc1394camera_t *c, const char *name) { return !access(path(c->guid, name), F_OK); }

static dc1394error_t note(dc1394camera_t *c, const char *what, long value) {
  FILE *file = fopen(path(c->guid, "calls"), "a");
  if (!file) return DC1394_FAILURE;
  fprintf(file, "%s %ld\n", what, value);
  fclose(file);
  return DC1394_SUCCESS;
}

static void (*complain)(dc1394log_t, const char *, void *);

dc1394error_t dc1394_log_register_handler(
    dc1394log_t type, void (*handler)(dc1394log_t, const char *, void *), void *user) {
  complain = handler;
  return DC1394_SUCCESS;
}

const char *dc1394_error_get_string(dc1394error_t error) {
  return error == DC1394_NO_BANDWIDTH ? "Could not allocate bandwidth" : "Generic failure";
}

dc1394_t *dc1394_new(void) {
  if (access(getenv("FAKE_DC1394_BUS"), F_OK)) return NULL;
  fake_open_handles++;
  return malloc(sizeof(dc1394_t));
}

void dc1394_free(dc1394_t *context) { fake_open_handles--, free(context); }

dc1394error_t dc1394_camera_enumerate(dc1394_t *context, dc1394camera_list_t **result) {
  dc1394camera_list_t *list = *result = calloc(1, sizeof *list);
  list->ids = calloc(63, sizeof *list->ids);
  fake_open_handles++;
  DIR *bus = opendir(getenv("FAKE_DC1394_BUS"));
  for (struct dirent *entry; (entry = readdir(bus));)
    if (strlen(entry->d_name) == 16) list->ids[list->num++].guid = strtoull(entry->d_name, 0, 16);
  closedir(bus);
  return DC1394_SUCCESS;
}

void dc1394_camera_free_list(dc1394camera_list_t *list) {
  fake_open_handles--, free(list->ids), free(list);
}

dc1394camera_t *dc1394_camera_new(dc1394_t *context, uint64_t guid) {
  FILE *file = fopen(path(guid, "camera"), "r");
  if (!file) return NULL;
  Fake *f = calloc(1, sizeof *f);
  if (fscanf(file, "%63[^\n] %u %u %u %u %u", f->model, &f->width, &f->height, &f->tile,
             &f->sensor, &f->camera.bmode_capable) != 6) abort();
  fclose(file);
  f->camera.guid = guid, f->camera.model = f->model;
  f->sending = 1; /* as a crashed driver leaves it */
  fake_open_handles++;
  return &f->camera;
}

void dc1394_camera_free(dc1394camera_t *c) { fake_open_handles--, free(c); }

dc1394error_t dc1394_get_control_registers(dc1394camera_t *c, uint64_t at, uint32_t *value, uint32_t n) {
  Fake *f = (Fake *)c;
  if (n == 1 && at == 0x1040) *value = f->mode_set ? f->tile : 0x59595959;
  else if (n == 1 && at == 0x1F28 && f->sensor) *value = 0x1230 | f->sensor;
  else return DC1394_FAILURE;
  return DC1394_SUCCESS;
}

dc1394error_t dc1394_set_control_registers(
    dc1394camera_t *c, uint64_t at, const uint32_t *value, uint32_t n) {
  if (n != 1 || (at != 0x1048 && at != 0x884)) return DC1394_FAILURE;
  if (at == 0x1048) ((Fake *)c)->little_endian = *value == 0x80000000;
  return note(c, at == 0x884 ? "pair" : "byte_order", *value);
}

dc1394error_t dc1394_video_get_supported_modes(dc1394camera_t *c, dc1394video_modes_t *modes) {
  *modes = (dc1394video_modes_t){2, {DC1394_VIDEO_MODE_640x480_MONO8, DC1394_VIDEO_MODE_640x480_MONO16}};
  if (((Fake *)c)->width == 1024) modes->modes[modes->num++] = DC1394_VIDEO_MODE_1024x768_MONO16;
  return DC1394_SUCCESS;
}

dc1394error_t dc1394_video_set_operation_mode(dc1394camera_t *c, dc1394operation_mode_t mode) {
  return c->bmode_capable ? note(c, "operation", mode) : DC1394_FUNCTION_NOT_SUPPORTED;
}

dc1394error_t dc1394_video_set_iso_speed(dc1394camera_t *c, dc1394speed_t speed) {
  return note(c, "speed", speed);
}

dc1394error_t dc1394_video_set_framerate(dc1394camera_t *c, dc1394framerate_t rate) {
  return note(c, "rate", rate);
}

dc1394error_t dc1394_video_set_mode(dc1394camera_t *c, dc1394video_mode_t mode) {
  Fake *f = (Fake *)c;
  if (f->sending) return DC1394_CAPTURE_IS_RUNNING;
  f->mode_set = 1, f->frame.video_mode = mode;
  f->frame.image_bytes = mode == DC1394_VIDEO_MODE_640x480_MONO16 ? 2 * 640 * 480
                         : mode == DC1394_VIDEO_MODE_1024x768_MONO16 ? 2 * 1024 * 768 : 0;
  return note(c, "mode", mode);
}

dc1394error_t dc1394_video_set_transmission(dc1394camera_t *c, dc1394switch_t on) {
  ((Fake *)c)->sending = on == DC1394_ON;
  return note(c, "sending", on);
}

dc1394error_t dc1394_format7_get_max_image_size(
    dc1394camera_t *c, dc1394video_mode_t mode, uint32_t *width, uint32_t *height) {
  *width = ((Fake *)c)->width, *height = ((Fake *)c)->height;
  return DC1394_SUCCESS;
}

dc1394error_t dc1394_format7_get_color_codings(
    dc1394camera_t *c, dc1394video_mode_t mode, dc1394color_codings_t *codings) {
  *codings = (dc1394color_codings_t){2, {DC1394_COLOR_CODING_MONO8, DC1394_COLOR_CODING_RAW8}};
  return DC1394_SUCCESS;
}

dc1394error_t dc1394_format7_set_roi(
    dc1394camera_t *c, dc1394video_mode_t mode, dc1394color_coding_t coding, int32_t packet,
    int32_t left, int32_t top, int32_t width, int32_t height) {
  Fake *f = (Fake *)c;
  if (mode != f->frame.video_mode || left || top || width > f->width || height > f->height)
    return DC1394_FORMAT7_ERROR_FLAG_1;
  int wide = coding == DC1394_COLOR_CODING_MONO16 || coding == DC1394_COLOR_CODING_RAW16;
  f->frame.image_bytes = width * height * (1 + wide);
  note(c, "coding", coding);
  return note(c, "packet", packet);
}

dc1394error_t dc1394_capture_setup(dc1394camera_t *c, uint32_t buffers, uint32_t flags) {
  Fake *f = (Fake *)c;
  struct stat file;
  if (has(c, "busy")) return DC1394_NO_BANDWIDTH;
  if (stat(path(c->guid, "frame"), &file) || file.st_size != f->frame.image_bytes)
    return DC1394_INVALID_VIDEO_MODE;
  f->frame.image = malloc(f->frame.image_bytes);
  f->timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK);
  timerfd_settime(f->timer, 0, &(struct itimerspec){{0, PERIOD_NS}, {0, PERIOD_NS}}, NULL);
  fake_open_handles++;
  return DC1394_SUCCESS;
}

dc1394error_t dc1394_capture_stop(dc1394camera_t *c) {
  fake_open_handles--, close(((Fake *)c)->timer), free(((Fake *)c)->frame.image);
  return DC1394_SUCCESS;
}

int dc1394_capture_get_fileno(dc1394camera_t *c) { return ((Fake *)c)->timer; }

dc1394error_t dc1394_capture_dequeue(
    dc1394camera_t *c, dc1394capture_policy_t policy, dc1394video_frame_t **frame) {
  Fake *f = (Fake *)c;
  uint64_t ticks;
  *frame = NULL;
  if (policy != DC1394_CAPTURE_POLICY_POLL || f->held) return DC1394_INVALID_CAPTURE_POLICY;
  if (read(f->timer, &ticks, sizeof ticks) < 0 || !f->sending || has(c, "silent"))
    return DC1394_SUCCESS;
  FILE *file = fopen(path(c->guid, "frame"), "rb");
  if (!file) {
    complain(DC1394_LOG_ERROR, "No such device\n", NULL);
    return DC1394_FAILURE;
  }
  unsigned char *bytes = f->frame.image;
  size_t count = fread(bytes, 1, f->frame.image_bytes, file);
  fclose(file);
  for (size_t n = 0; f->little_endian && n + 1 < count; n += 2) {
    unsigned char first = bytes[n];
    bytes[n] = bytes[n + 1], bytes[n + 1] = first;
  }
  /* 7 microseconds past a millisecond, by which a test knows this stamp from any other. */
  struct timeval now;
  gettimeofday(&now, NULL);
  uint64_t stamp = now.tv_sec * 1000000ull + now.tv_usec / 1000 * 1000 - 20000 + 7;
  f->frame.timestamp = has(c, "unstamped") ? 0 : stamp;
  f->held = 1, *frame = &f->frame;
  return DC1394_SUCCESS;
}

dc1394error_t dc1394_capture_enqueue(dc1394camera_t *c, dc1394video_frame_t *frame) {
  ((Fake *)c)->held = 0;
  memset(frame->image, 0, frame->image_bytes); /* exposes a view that was kept */
  return DC1394_SUCCESS;
}

dc1394bool_t dc1394_capture_is_frame_corrupt(dc1394camera_t *c, dc1394video_frame_t *frame) {
  return has(c, "corrupt");
}
