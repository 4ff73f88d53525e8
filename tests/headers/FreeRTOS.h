/* A stand-in for the parts of FreeRTOS's headers that the fixtures use. */
#define INC_FREERTOS_H
#define portMAX_DELAY 0xffffffffu
#define taskENTER_CRITICAL() __asm__ volatile("cpsid i")
#define taskEXIT_CRITICAL() __asm__ volatile("cpsie i")
#define taskENTER_CRITICAL_FROM_ISR() 0
#define taskEXIT_CRITICAL_FROM_ISR(saved)
#define xSemaphoreCreateMutex() xQueueCreateMutex(1)
#define xSemaphoreCreateBinary() xQueueGenericCreate(1, 0, 3)
#define xSemaphoreCreateCounting(most, first) xQueueCreateCountingSemaphore(most, first)
#define xSemaphoreTake(semaphore, ticks) xQueueSemaphoreTake(semaphore, ticks)
#define xSemaphoreGive(semaphore) xQueueGenericSend(semaphore, 0, 0, 0)
#define xQueueCreate(length, size) xQueueGenericCreate(length, size, 0)
#define xQueueSend(queue, item, ticks) xQueueGenericSend(queue, item, ticks, 0)

typedef struct queue *QueueHandle_t, *SemaphoreHandle_t;
typedef struct task *TaskHandle_t;
typedef struct timer *TimerHandle_t;
typedef struct { int owner, count; } portMUX_TYPE;

long xTaskCreate(void (*)(void *), const char *, int, void *, int, TaskHandle_t *);
long xTaskCreateAffinitySet(void (*)(void *), const char *, int, void *, int, int, TaskHandle_t *);
long xTaskCreatePinnedToCore(void (*)(void *), const char *, int, void *, int, TaskHandle_t *, int);
void vTaskStartScheduler(void), vTaskSuspendAll(void), vPortFree(void *), *pvPortMalloc(unsigned long);
long xTaskResumeAll(void), xQueueSemaphoreTake(QueueHandle_t, unsigned), xQueueReceive(QueueHandle_t, void *, unsigned);
long xQueueGenericSend(QueueHandle_t, const void *, unsigned, long);
QueueHandle_t xQueueCreateMutex(int), xQueueGenericCreate(unsigned, unsigned, int), xQueueCreateCountingSemaphore(int, int);
TimerHandle_t xTimerCreate(const char *, unsigned, int, void *, void (*)(TimerHandle_t));
